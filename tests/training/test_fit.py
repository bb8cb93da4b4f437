import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dsp_torch import Graph, load_checkpoint
from dsp_torch.cli import main
from dsp_torch.nn import KalmanEstimator
from dsp_torch.training import FieldDataModule, RolloutModule
from tests.samples import point_graph, waves

ROOT = Path(__file__).parents[2]
SMALL = [
    f"--config={ROOT / 'configs/fit-paper-piecewise.yaml'}",
    *("--data.num_nodes=40", "--data.runs=2", "--data.train_steps=20", "--data.val_steps=5"),
    *("--model.truncation=4", "--trainer.enable_progress_bar=false", "--report.baseline=false"),
]


@pytest.fixture(autouse=True)
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = point_graph(30)
    x = waves(graph, 40)
    x[22, :5] = x[24] = np.nan
    np.savez("field.npz", x=x, pos=graph.pos)


def events(version):
    return EventAccumulator(f"runs/lightning_logs/version_{version}").Reload()


@pytest.mark.slow
def test_fit_learns_logs_resumes_and_runs_on_another_graph():
    assert main(["fit", *SMALL, "--trainer.max_epochs=3"]) == 0
    log, last = events(0), "runs/lightning_logs/version_0/checkpoints/last.ckpt"
    assert len(log.Scalars("mse_train")) == len(log.Scalars("mse_val")) == 3
    assert log.Scalars("parameters/estimator.atom_power")[-1].value > 0.1
    assert "trajectories/val" in log.Tags()["images"]
    assert torch.load(last, weights_only=True)["global_step"] == 3 * 5  # One update for each truncation.

    assert main(["fit", *SMALL, "--trainer.max_epochs=4", f"--ckpt_path={last}"]) == 0
    assert len(events(1).Scalars("mse_val")) == 1

    assert main(["test", *SMALL]) == main(["test", *SMALL, f"--ckpt_path={last}"]) == 0
    assert events(3).Scalars("mse_test")[0].value < 0.7 * events(2).Scalars("mse_test")[0].value

    assert main(["run", "field.npz", "--history=20", f"--checkpoint={last}", "--out=out"]) == 0
    x, result = np.load("field.npz")["x"], np.load("out/result.npz")

    expected = load_checkpoint(last, Graph.from_points(np.load("field.npz")["pos"])).double()(x[:20], x[20:])
    np.testing.assert_allclose(result["estimate"], expected.estimate.detach(), atol=1e-9)
    assert json.loads(Path("out/metrics.json").read_text())["method"] == "paper"


def test_own_network_trains_through_gaps_from_a_recipe():
    network = {"in_channels": 9, "hidden_channels": 4, "num_layers": 1, "out_channels": 1}
    words = [
        f"--config={ROOT / 'configs/fit-tracker-network.yaml'}",
        *("--data.source=field.npz", "--data.history=20", "--data.train_steps=6", "--data.val_steps=4"),
        *("--model.sensors=2", "--model.options.calibration_steps=0", "--model.truncation=2"),
        "--model.scorer_network="
        + json.dumps({"class_path": "torch_geometric.nn.GAT", "dict_kwargs": network}),
        "--trainer.max_epochs=1",
    ]
    assert main(["fit", *words]) == 0
    best = "runs/lightning_logs/version_0/checkpoints/best.ckpt"
    weights = torch.load(best, weights_only=True)["state_dict"]
    assert all(value.isfinite().all() for value in weights.values())
    assert weights["rollout.scorer.network.gate"] != 0 != weights["rollout.estimator.network.gate"]
    assert main(["test", *words, f"--ckpt_path={best}"]) == 0
    with pytest.raises(ValueError, match="network of your own"):
        load_checkpoint(best, point_graph())


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_validate_fit_and_reload_from_python():
    data = FieldDataModule("field.npz", history=10, train_steps=8, val_steps=4)
    options = {"learnable": True, "window": 5, "ista_steps": 2, "sensing": {"learnable": True, "order": 3}}
    module = RolloutModule(3, "paper", options)
    trainer = Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_progress_bar=False)
    before = trainer.validate(module, datamodule=data)
    trainer.fit(module, datamodule=data)
    after = trainer.validate(module, datamodule=data)
    reloaded = RolloutModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert trainer.validate(reloaded, datamodule=data) == after != before


LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
DDP_SCRIPT = """
import sys, torch
from lightning import Callback
from dsp_torch.cli import main

class Dump(Callback):
    def on_train_end(self, trainer, module):
        torch.save((module.state_dict(), trainer.global_step), f"rank{trainer.global_rank}.pt")

if __name__ == "__main__":
    sys.exit(main([*sys.argv[1:], "--trainer.callbacks+=__main__.Dump"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_two_processes_share_the_episodes_and_end_with_equal_weights():
    Path("train.py").write_text(DDP_SCRIPT)
    ddp = [
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.max_epochs=1",
        # One episode for each process, on its own graph, of 5 updates and of 2.
        "--data.others=[{num_nodes: 30, train_steps: 6}]",
    ]
    subprocess.run(
        [sys.executable, "train.py", "fit", *SMALL, *ddp], env=os.environ | LOOPBACK, check=True, timeout=240
    )
    (first, updates), (second, _) = (torch.load(f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert updates == 5 and first["rollout.estimator.atom_power"] != 0


WINDOWS_SCRIPT = """
import sys, torch
from lightning import Callback
from dsp_torch.cli import main

class Dump(Callback):
    windows = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.windows.append(batch.first_step.tolist())

    def on_train_end(self, trainer, module):
        torch.save((module.state_dict(), self.windows, torch.rand(())), f"rank{trainer.global_rank}.pt")

if __name__ == "__main__":
    sys.exit(main([*sys.argv[1:], "--trainer.callbacks+=__main__.Dump"]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_two_processes_draw_different_windows_and_anneal_alike():
    Path("train.py").write_text(WINDOWS_SCRIPT)
    words = [
        *("--config=fit-neural", "--model.options.width=8", "--optimizer=Muon", "--report.baseline=false"),
        *("--data.source=field.npz", "--data.history=30", "--data.val_steps=2", "--data.windows=4"),
        *(
            "--data.episode_steps=2",
            "--trainer.devices=2",
            "--trainer.strategy=ddp",
            "--trainer.max_epochs=1",
        ),
    ]
    subprocess.run(
        [sys.executable, "train.py", "fit", *words], env=os.environ | LOOPBACK, check=True, timeout=240
    )
    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first[0], second[0], atol=0, rtol=0)
    assert first[1] != second[1] and first[2] != second[2]


def test_a_history_is_calibrated_once_for_all_epochs(monkeypatch):
    starts, start = [], KalmanEstimator.start
    monkeypatch.setattr(KalmanEstimator, "start", lambda *args: starts.append(1) or start(*args))
    module = RolloutModule(2, options={"correction_network": True, "calibration_steps": 0})
    trainer = Trainer(max_epochs=3, accelerator="cpu", logger=False, enable_progress_bar=False)
    trainer.fit(module, datamodule=FieldDataModule("field.npz", history=10, train_steps=3))
    assert len(starts) == 1
