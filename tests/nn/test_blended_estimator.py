from dataclasses import dataclass

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.nn import Belief, Estimator
from dsp_torch.training import Episode
from dsp_torch.training.blend_validation import BlendValidation

NODES, HISTORY, STEPS = 30, 40, 40


@dataclass(frozen=True)
class Page(Belief):
    step: int

    @property
    def std(self):
        return torch.linspace(0.01, 10, NODES)


class Script(Estimator):
    """Gives the estimates that it was handed, whatever is read."""

    def __init__(self, estimates):
        super().__init__()
        self.estimates = estimates

    def start(self, history, sensing):
        return Page(history[-1], 0)

    def forward(self, belief, positions, readings):
        return Page(self.estimates[belief.step], belief.step + 1)


def lasting_noise(seed):
    shocks = np.random.default_rng(seed).normal(size=(HISTORY + STEPS, NODES))
    return torch.tensor(shocks.cumsum(0), dtype=torch.float32)


FIELD = lasting_noise(0)


def tracker(estimates):
    graph = dsp.Graph.from_points(np.random.default_rng(0).random((NODES, 2)), 4)
    network = False if estimates is None else Script(estimates[HISTORY:])
    return dsp.presets.tracker(graph, 4, calibration_steps=0, recurrent_network=network)


@torch.no_grad()
def run(estimates=None, share=0.5):
    model = tracker(estimates)
    if estimates is not None:
        model.estimator.share.fill_(share)
    return model(FIELD[:HISTORY], FIELD[HISTORY:])


def test_a_network_that_knows_the_field_earns_its_share():
    result = run(FIELD)
    halfway = (result.state.belief.filtered + FIELD[-1]) / 2
    torch.testing.assert_close(result.estimate[-1], halfway)
    blended, alone = ((each.estimate - FIELD[HISTORY:]).square().mean() for each in (result, run()))
    assert blended < alone


@pytest.mark.parametrize(
    ("estimates", "share"),
    [(lasting_noise(1), 0.5), (-FIELD, 0.5), (FIELD, 0.02)],
    ids=["idle", "wrong", "slight"],
)
def test_a_network_with_nothing_to_add_leaves_the_tracker_as_it_was(estimates, share):
    result, plain = run(estimates, share), run()
    assert torch.equal(result.positions, plain.positions)
    assert torch.equal(result.estimate, plain.estimate)


def test_validation_gives_the_least_squares_share():
    miss = torch.randn(400, NODES, generator=torch.Generator().manual_seed(0))
    blend = dsp.nn.BlendedEstimator(dsp.nn.KalmanEstimator(4), Script(FIELD))
    blend.weigh([(miss, -2 * miss)])  # (1 − w) − 2w = 0.
    assert blend.share.item() == pytest.approx(1 / 3)


@pytest.mark.parametrize(("noise", "pays"), [(0, True), (20, False)])
@torch.no_grad()
def test_validation_withdraws_a_share_that_gains_next_to_nothing(noise, pays):
    model = tracker(FIELD + noise * torch.randn(FIELD.shape, generator=torch.Generator().manual_seed(0)))
    callback, episode = BlendValidation(1), Episode(FIELD[:HISTORY], FIELD[HISTORY:], FIELD[HISTORY:], "walk")
    alone = model(episode.history, episode.field)
    logged = callback.evaluate(model, model.start(episode.history), episode)
    assert model.estimator.share > 0
    assert torch.equal(logged.estimate, alone.estimate) != pays  # It picks the best checkpoint.
    callback.on_validation_epoch_end(None, torch.nn.ModuleDict({"rollout": model}))
    assert bool(model.estimator.share) == pays
