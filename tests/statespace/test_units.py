from functools import cache

import numpy as np
import pytest
import torch

from dsp_torch import Graph, presets

RNG = np.random.default_rng(0)
POS = RNG.random((12, 2))
# Skewed, so that a warp is tried.
X = np.exp(2 * np.sin(np.arange(40)[:, None] / 4 + 3 * POS[:, 0]) ** 3) + 0.05 * RNG.normal(size=(40, 12))
CALLS = {
    "history": lambda model, x: model(x[:36], x[36:]),
    "cold": lambda model, x: model(None, x[32:]),
    "map": lambda model, x: model.reconstruct(x),
}


@cache
def result(call, unit, dtype):
    model = presets.tracker(Graph.from_points(POS), 3, calibration_steps=2, rank=6).to(dtype)
    output = CALLS[call](model, X * unit)
    return torch.stack([output.estimate, output.std]).double() / unit


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "unit, dtype",
    [(1e20, torch.float64), (1e-30, torch.float64), (1e15, torch.float32), (1e-15, torch.float32)],
)
def test_results_are_free_of_units(call, unit, dtype):
    torch.testing.assert_close(result(call, unit, dtype), result(call, 1, torch.float64), rtol=0, atol=5e-3)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("unit", [1e20, 1e-30])
def test_float32_names_the_mend(call, unit):
    only_warned = call == "cold" and unit < 1
    with (pytest.warns if only_warned else pytest.raises)(
        UserWarning if only_warned else ValueError, match="double"
    ):
        result(call, unit, torch.float32)
