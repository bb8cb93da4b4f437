"""Training must lower the error on steps that it has not seen, and must calibrate the standard deviation."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

from dsp_torch.nn import Belief, Estimator
from dsp_torch.training import FieldDataModule, RolloutModule
from tests.samples import point_graph

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A level that all nodes share and the readings reveal, plus noise of 0.3 that no model can know."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    x = np.sin(np.arange(260) / 3)[:, None] + 0.3 * random.normal(size=(260, 16))
    np.savez("level.npz", x=x, pos=point_graph(16).pos)
    return FieldDataModule("level.npz", history=200, windows=40, episode_steps=4)


@dataclass(frozen=True)
class Level(Belief):
    spread: torch.Tensor

    @property
    def std(self):
        return self.spread


class Shrinkage(Estimator):
    def __init__(self):
        super().__init__()
        self.gain, self.log_std = nn.Parameter(torch.zeros(())), nn.Parameter(torch.tensor(-3.0))

    def start(self, history, sensing):
        return Level(torch.zeros_like(history[..., 0, :]), torch.ones_like(history[..., 0, :]))

    def forward(self, belief, positions, readings):
        ones = torch.ones_like(belief.estimate)
        return Level(self.gain * readings.mean(-1, keepdim=True) * ones, self.log_std.exp() * ones)


def before_and_after(module, data, trainer):
    fit = trainer(limit_val_batches=0, enable_checkpointing=False)
    (before,) = fit.test(module, data, verbose=False)
    fit.fit(module, data)
    return before, *fit.test(module, data, verbose=False)


@pytest.mark.slow
def test_an_estimator_learns_its_gain_and_its_standard_deviation(data, trainer):
    module = RolloutModule(4, estimator=Shrinkage(), learning_rate=0.1, truncation=2, anneal=True)
    before, after = before_and_after(module, data, trainer)
    assert before["mse_test"] > 0.5 and after["mse_test"] < 0.11
    assert before["coverage_test"] < 0.2 and 0.82 < after["coverage_test"] < 0.96


@pytest.mark.slow
def test_the_recurrent_network_beats_its_untrained_self(data, trainer):
    module = RolloutModule(4, "neural", {"width": 8}, learning_rate=0.02, truncation=4, anneal=True)
    before, after = before_and_after(module, data, trainer)
    assert after["mse_test"] < 0.7 * before["mse_test"]
