"""Files that a release wrote must open in every later one. Never rewrite a fixture; add another.

Each `.npz` holds inputs, and what the release that wrote the file computed from them.
"""

from pathlib import Path

import numpy as np
import pytest

import dsp_torch as dsp

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["tracker-state-1", "paper-state-1"])
def test_a_state_file_goes_on_as_it_would_have(name):
    model, state = dsp.load(FIXTURES / f"{name}.pt")
    recorded = np.load(FIXTURES / f"{name}.npz")
    assert model.graph.node_id.tolist() == list("abcdefgh")
    assert (state.steps, state.time) == (1, "2026-01-01T00:00:00")
    result = model.replay(state, recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=1e-6)


@pytest.mark.parametrize("name", ["tracker-checkpoint-1", "paper-checkpoint-1"])
def test_a_checkpoint_runs_as_it_did(name):
    recorded = np.load(FIXTURES / f"{name}.npz")
    model = dsp.load_checkpoint(FIXTURES / f"{name}.ckpt", dsp.Graph.from_points(recorded["pos"], 3)).double()
    result = model(recorded["history"], recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=1e-6)
