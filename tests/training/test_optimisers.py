from functools import partial
from pathlib import Path

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, Timer
from torch.optim import lr_scheduler

from dsp_torch.training import FieldDataModule, RolloutModule
from dsp_torch.training.cli import main

pytestmark = [
    pytest.mark.usefixtures("fields"),
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]
MUON = partial(torch.optim.Muon, lr=0.02, momentum=0.9)
FIT = [
    *("fit", "--model.method=neural", "--model.sensors=3", "--model.options.width=8"),
    *("--data.source=field.npz", "--data.windows=2", "--data.episode_steps=2", "--data.val_steps=2"),
]


def network(**settings):
    return RolloutModule(3, "neural", {"width": 8}, **{"learning_rate": 0.01, "truncation": 1} | settings)


def data(windows=2):
    return FieldDataModule("field.npz", val_steps=2, windows=windows, episode_steps=2, batch_size=1)


class Rates(Callback):
    """The learning rates of each update."""

    def __init__(self):
        self.seen = []

    def on_train_start(self, trainer, module):
        trainer.optimizers[0].register_step_post_hook(
            lambda optimiser, *_: self.seen.append([group["lr"] for group in optimiser.param_groups])
        )


@pytest.mark.parametrize("prefix", ["--", "--model."])
def test_flags_choose_an_optimiser_and_a_scheduler_that_resume(prefix, capsys):
    flags = ["optimizer=Muon", "optimizer.lr=0.02", "lr_scheduler=ExponentialLR", "lr_scheduler.gamma=0.5"]
    flags = [prefix + flag for flag in flags]
    assert main([*FIT, *flags, "--trainer.max_epochs=1"]) == 0
    (path,) = Path("runs").rglob("*.ckpt")
    assert "class_path" not in repr(torch.load(path)["hyper_parameters"])
    assert main([*FIT, "--trainer.max_epochs=2", f"--ckpt_path={path}"]) == 2
    assert "trained with MuonWithAdamW and ExponentialLR" in capsys.readouterr().err
    assert main([*FIT, *flags, "--trainer.max_epochs=2", f"--ckpt_path={path}"]) == 0
    (saved,) = torch.load(next(Path("runs").rglob("epoch=1*.ckpt")))["optimizer_states"]
    assert [group["lr"] for group in saved["param_groups"]] == pytest.approx([0.02 / 4, 0.05 / 4])
    assert {float(each["step"]) for each in saved["state"].values() if "step" in each} == {4}


def test_muon_takes_the_matrices_and_adamw_the_rest(trainer):
    module, fit = network(optimizer=MUON), trainer()
    fit.fit(module, data())
    (optimiser,) = fit.optimizers
    matrices, others = (group["params"] for group in optimiser.param_groups)
    assert len(matrices) + len(others) == sum(each.requires_grad for each in module.parameters())
    assert fit.global_step == 4
    assert all(min(each.shape) >= 4 and "momentum_buffer" in optimiser.state[each] for each in matrices)
    assert all(each.ndim != 2 or min(each.shape) < 4 for each in others)
    assert all("exp_avg" in optimiser.state[each] for each in others)


def test_a_checkpoint_cannot_choose_the_optimiser(trainer):
    fit = trainer()
    fit.fit(network(optimizer=MUON), data())
    saved = torch.load(fit.checkpoint_callback.best_model_path)
    saved["hyper_parameters"] |= dict.fromkeys(["optimizer", "lr_scheduler"], "absent.Class")
    torch.save(saved, "named.ckpt")
    assert RolloutModule.load_from_checkpoint("named.ckpt").optimizer is None
    assert main([*FIT, "--optimizer=Muon", "--trainer.max_epochs=2", "--ckpt_path=named.ckpt"]) == 0


def test_unsuitable_optimisers_are_refused(trainer):
    with pytest.raises(ValueError, match="Muon needs a weight matrix"):
        trainer().fit(RolloutModule(3, "paper", {"learnable": True}, optimizer=MUON), data())
    with pytest.raises(ValueError, match="optimizer must be a class or a function"):
        network(optimizer="AdamW")


@pytest.mark.parametrize(
    ("interval", "rates"), [("epoch", [1, 1, 0.5, 0.5]), ("step", [1, 0.5, 0.25, 0.125])]
)
def test_a_scheduler_from_configure_optimizers_is_stepped(trainer, interval, rates):
    class Scheduled(RolloutModule):
        def configure_optimizers(self):
            optimiser = super().configure_optimizers()
            scheduler = lr_scheduler.ExponentialLR(optimiser, 0.5)
            return [optimiser], [{"scheduler": scheduler, "interval": interval}]

    module = Scheduled(3, "neural", {"width": 4}, truncation=1)
    trainer(max_epochs=2, callbacks=[spy := Rates()]).fit(module, data(windows=1))
    assert [rate / 0.05 for (rate,) in spy.seen] == pytest.approx(rates)


def test_a_plateau_scheduler_reads_the_validation_error(trainer):
    plateau = partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.999)
    fit = trainer(max_epochs=2)
    fit.fit(network(lr_scheduler=plateau), data(windows=1))
    assert fit.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.001)


class UpdateTimer(Timer):
    """A clock on which each update takes a second."""

    def on_fit_start(self, trainer, module):
        self.trainer = trainer

    def time_elapsed(self, stage="train"):
        return self.trainer.global_step


@pytest.mark.parametrize("limit", ["epochs", "steps", "time"])
def test_annealing_follows_the_nearest_limit_and_ends_validated_and_saved(trainer, limit):
    keep, spy = ModelCheckpoint(monitor="mse_val"), Rates()
    fit = trainer(
        max_epochs=3 if limit == "epochs" else 100,
        max_steps=41 if limit == "steps" else 1000,
        callbacks=[spy, keep, UpdateTimer({"seconds": 40 if limit == "time" else 1000})],
        check_val_every_n_epoch=50,
    )
    fit.fit(network(anneal=True, optimizer=MUON), data(windows=7))
    muon, adamw = (torch.tensor(spy.seen) / torch.tensor([0.02, 0.01])).T
    torch.testing.assert_close(muon, adamw)
    peak = int(muon.argmax())
    assert 0 < peak < 6 and muon[0] < 0.5 and muon[peak] > 0.95
    assert (muon[peak:].diff() < 0).all() and 0 < muon[-1] < 0.01
    assert torch.load(keep.best_model_path)["global_step"] == {"epochs": 42, "steps": 41, "time": 40}[limit]
    assert fit.check_val_every_n_epoch == 50
