"""Half precision, by autocast or by conversion, stays near float32."""

import pytest
import torch

from dsp_torch import presets
from tests.samples import point_graph, waves

GRAPH = point_graph(16)
X = torch.tensor(waves(GRAPH, 15)).float()
OPTIONS = {"tracker": {"calibration_steps": 2}, "paper": {"window": 5, "ista_steps": 5}}


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [True, False])
def test_half_precision(method, dtype, autocast):
    model = presets.build(method, GRAPH, 4, learnable=True, **OPTIONS[method])
    expected = model(X[:12], X[12:]).estimate
    with torch.autocast("cpu", dtype, enabled=autocast):
        estimate = (model if autocast else model.to(dtype))(X[:12], X[12:]).estimate.float()
    loss = (estimate - X[12:]).square().mean()
    loss.backward()
    gradients = torch.cat([each.grad.flatten() for each in model.parameters() if each.grad is not None])
    assert gradients.isfinite().all() and gradients.any()
    assert loss < 1.5 * (expected - X[12:]).square().mean()
