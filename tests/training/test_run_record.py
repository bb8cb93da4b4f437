from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader

from dsp_torch.report import data_label
from dsp_torch.training import Episode, FieldDataModule, RolloutModule
from tests.board import charts, row
from tests.samples import point_graph, waves

pytestmark = pytest.mark.usefixtures("fields")
LOG = Path("logs/lightning_logs/version_0")


def paper():
    return RolloutModule(4, "paper", {"hops": 2, "window": 3, "ista_steps": 2, "learnable": True})


def data(**changes):
    return FieldDataModule(
        "field.npz", **{"history": 4, "train_steps": 4, "val_steps": 2, "test_steps": 2} | changes
    )


def test_a_fit_and_its_tests_are_named_runs_with_charts_for_their_data(trainer, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "7")
    module, fitter = paper(), trainer(logger=TensorBoardLogger("logs"), log_every_n_steps=1)
    fitter.fit(module, data())
    validated = float(fitter.callback_metrics["mse_val"])
    (tested,) = fitter.test(module, data(), verbose=False)
    fitter.test(module, data(add_noise=0.1, runs=2), verbose=False)
    fitter.test(module, data(history=9), verbose=False)

    assert yaml.safe_load((LOG / "hparams.yaml").read_text())["options"]["hops"] == 2
    assert not charts(LOG)
    (fit,) = LOG.glob("fit-paper-field*")
    settings, final = row(fit)
    assert [settings[name] for name in ("method", "sensors", "hops", "seed")] == ["paper", 4, "2", 7]
    assert final["mse_val"] == pytest.approx(validated)

    label = data_label(fitter.datamodule.field.name, np.load("field.npz")["x"][10:12])
    first, noisy = LOG / f"test-paper-{label}", LOG / f"test-paper-{label}-2"
    (later,) = set(LOG.glob("test-*")) - {first, noisy}
    assert row(first)[1]["mse"] == pytest.approx(tested["mse_test"]) and row(noisy)[0]["add_noise"] == 0.1
    assert charts(first).keys() == charts(noisy).keys() and not charts(first).keys() & charts(later).keys()

    curves, dictionary = charts(fit), module.rollout.estimator.dictionary
    layers = {"gamma": dictionary.ista, "mu": dictionary.ista, "eta": dictionary.closed_form}
    for name, layer in layers.items():
        values = [value for _, value in curves[f"unrolled/{name}/{settings['data']}"]]
        assert values == pytest.approx(getattr(layer, name).flatten().tolist())
    gamma = [value for _, value in curves[f"unrolled_training/gamma/layer_02/{settings['data']}"]]
    assert gamma == pytest.approx([1e-4, dictionary.ista.gamma[1].item()])


def test_own_loaders_and_tags_and_a_run_that_fails(trainer):
    class Fail(Callback):
        def on_test_batch_end(self, trainer, *_):
            trainer.logger.experiment.add_scalar("mine", 1.0, 3)
            raise RuntimeError("stopped")

    graph, logger = point_graph(20), TensorBoardLogger("logs")
    x = torch.tensor(waves(graph, 10))[None].float()
    for stop in (8, 10):
        loader = DataLoader([Episode(x[:, :6], x[:, 6:stop], x[:, 6:stop], graph=graph)], batch_size=None)
        with pytest.raises(RuntimeError, match="stopped"):
            trainer(logger=logger, callbacks=[Fail()]).test(paper(), loader)
    assert len({row(run)[0]["data"] for run in LOG.glob("test-paper-own-data-*")}) == 2
    logger.log_metrics({"mse": 2.0}, 0)
    logger.finalize("success")
    assert charts(LOG) == {"mine": [(3, 1.0)] * 2, "mse": [(0, 2.0)]}
