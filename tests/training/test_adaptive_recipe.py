"""The recipe, cut down to a few seconds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

import dsp_torch as dsp
from dsp_torch.cli import main
from dsp_torch.training import FieldDataModule, RolloutModule

RECIPE = Path(__file__).parents[2] / "configs/fit-adaptive.yaml"


def trained(field, history, *flags):
    edges = {"edge_index": field.graph.edge_index, "edge_weight": field.graph.edge_weight}
    np.savez("field.npz", x=field.x[:history], pos=field.graph.pos, **edges)
    flags = [
        *flags,
        "data.source=field.npz",
        "trainer.max_epochs=1",
        "trainer.logger=false",
        "report.baseline=false",
        "model.sensors=4",
    ]
    assert main(["fit", f"--config={RECIPE}", *(f"--{flag}" for flag in flags)]) == 0
    return dsp.load_checkpoint(next(Path().rglob("best.ckpt")), field.graph).requires_grad_(False)


def error(model, field, history):
    return float(
        dsp.nn.masked_mse(
            model(field.x[:history], field.x[history:]).estimate, torch.tensor(field.x[history:])
        )
    )


@pytest.mark.slow
def test_training_beats_the_untrained_network_on_unseen_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = dsp.data.simulate("slicks", nodes=64, steps=1000)
    model = trained(field, 700, "data.history=690", "data.val_steps=8", "data.windows=10")
    model.estimator.use_filter.fill_(False)
    after = error(model, field, 700)
    model.reset_parameters()
    assert after < 0.7 * error(model, field, 700)


class Oracle(dsp.nn.Estimator):
    """Knows the field, whose snapshots it tells apart by a count."""

    def __init__(self, x):
        super().__init__()
        self.x, self.gain = torch.tensor(x), torch.nn.Parameter(torch.ones(()))

    def start(self, history, sensing):
        return Counted(history[..., -1, :], history.shape[-2])

    def forward(self, belief, positions, readings):
        return Counted(self.gain * self.x[belief.count].expand_as(belief.estimate), belief.count + 1)


@dataclass(frozen=True)
class Counted(dsp.nn.Belief):
    count: int


def test_a_network_that_clearly_beats_the_filter_runs_alone():
    data = FieldDataModule("us-weather", history=40, train_steps=4, val_steps=16, num_nodes=20)
    data.setup()
    estimator = dsp.nn.AdaptiveEstimator(dsp.nn.KalmanEstimator(3, calibration_steps=0), Oracle(data.field.x))
    estimator.use_filter.fill_(True)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=1, **quiet)
    trainer.fit(RolloutModule(3, estimator=estimator, learning_rate=1e-6), data)
    assert not estimator.use_filter and trainer.callback_metrics["mse_val"] < 1e-3


@pytest.mark.slow
def test_with_too_little_to_learn_from_it_falls_back_on_the_filter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = dsp.data.read_field("us-weather", num_nodes=40)
    model = trained(field, 100, "data.history=89", "data.val_steps=10", "data.windows=2")
    assert model.estimator.use_filter
    assert error(model, field, 100) < 1.2 * error(dsp.presets.tracker(field.graph, 4, 2), field, 100)
