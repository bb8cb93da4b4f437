"""Files that a release wrote must open in every later one. Never rewrite a fixture; add another.

Each `.npz` holds inputs, and what the release that wrote the file computed from them.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

import dsp_torch as dsp

FIXTURES = Path(__file__).parent / "fixtures"


# A migrated tracker goes on with its own model, under today's rules for adapting to the readings.
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("tracker-state-1", 2e-3),
        ("paper-state-1", 1e-6),
        ("routes-state-2", 1e-6),
        ("blend-state-2", 1e-6),
        ("peak-state-3", 1e-6),
    ],
)
def test_a_state_file_goes_on_as_it_would_have(name, tolerance):
    model, state = dsp.load(FIXTURES / f"{name}.pt")
    recorded = np.load(FIXTURES / f"{name}.npz")
    assert model.graph.node_id.tolist() == list("abcdefgh")
    assert (state.steps, state.time) == (1, "2026-01-01T00:00:00")
    result = model.replay(state, recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=tolerance)


def test_a_batch_of_runs_goes_on_past_a_refit_as_it_would_have():
    model, state = dsp.load(FIXTURES / "batch-state-2.pt")
    recorded = np.load(FIXTURES / "batch-state-2.npz")
    result = model.replay(state, recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=1e-4)


def test_a_tracker_with_a_limit_and_side_information_goes_on_as_it_would_have():
    """It has two variables, both kinds of covariate and a priority, and one named sensor reads too high."""
    model, state = dsp.load(FIXTURES / "limit-state-3.pt")
    recorded = np.load(FIXTURES / "limit-state-3.npz")
    assert (state.steps, state.time) == (2, "2026-01-03T03:00:00")
    for step, snapshot in enumerate(recorded["field"]):
        readings = snapshot[state.positions] + recorded["bias"]
        estimate, state = model.step(
            state, readings, covariates=recorded["covariates"][step], sensor=recorded["sensor"]
        )
        np.testing.assert_array_equal(state.positions, recorded["positions"][step])
        np.testing.assert_allclose(estimate, recorded["estimate"][step], atol=1e-4)
        np.testing.assert_allclose(state.std, recorded["std"][step], atol=1e-4)
    np.testing.assert_allclose(state.calibration.offset, recorded["offset"], atol=1e-4)
    np.testing.assert_allclose(state.effects.slope, recorded["slope"], atol=1e-4)


def reopened(name):
    recorded = np.load(FIXTURES / f"{name}.npz")
    model = dsp.load_checkpoint(FIXTURES / f"{name}.ckpt", dsp.Graph.from_points(recorded["pos"], 3))
    return model.double(), recorded


def test_a_paper_checkpoint_runs_as_it_did():
    model, recorded = reopened("paper-checkpoint-1")
    result = model(recorded["history"], recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=1e-6)


def test_an_adaptive_checkpoint_runs_as_it_did():
    model, recorded = reopened("adaptive-checkpoint-1")
    result = model(recorded["history"], recorded["field"])
    np.testing.assert_array_equal(result.positions, recorded["positions"])
    np.testing.assert_allclose(result.estimate.detach(), recorded["estimate"], atol=1e-4)
    np.testing.assert_allclose(result.std.detach(), recorded["std"], atol=1e-4)


def test_a_tracker_checkpoint_keeps_its_weights_and_its_accuracy():
    """It holds networks but no calibration, so its numbers follow today's model."""
    model, recorded = reopened("tracker-checkpoint-1")
    saved = torch.load(FIXTURES / "tracker-checkpoint-1.ckpt")["state_dict"]
    for name, value in saved.items():
        assert torch.equal(model.state_dict()[name.removeprefix("rollout.")], value.double())
    now = model(recorded["history"], recorded["field"]).estimate.detach().numpy()
    errors = [((estimate - recorded["field"]) ** 2).mean() for estimate in (now, recorded["estimate"])]
    assert errors[0] < 1.2 * errors[1]
