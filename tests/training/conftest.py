import numpy as np
import pytest
import torch
from lightning import Trainer

from dsp_torch.training import cli
from tests.samples import point_graph, waves


@pytest.fixture(autouse=True)
def no_baseline(monkeypatch):
    """The tracker's calibration would take longer than most of these fits."""
    monkeypatch.setattr(cli, "_REPORT_DEFAULTS", {})


@pytest.fixture
def fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    for name, nodes in (("field", 20), ("other", 16)):
        graph = point_graph(nodes)
        np.savez(f"{name}.npz", x=waves(graph, 30), pos=graph.pos)


@pytest.fixture
def trainer():
    def make(**options):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
        return Trainer(**{"max_epochs": 1, "accelerator": "cpu", "num_sanity_val_steps": 0} | quiet | options)

    return make
