import math

import numpy as np
import torch

from dsp_torch.report import data_label, log_run
from dsp_torch.report.tensorboard import clear_events
from tests.board import row


def test_a_run_is_one_folder_with_its_settings_and_metrics(tmp_path):
    settings = {"method": "mine", "sensors": np.int64(3), "hops": [2.0, math.inf], "seed": None, "width": 8}
    log_run(tmp_path, "task/mine", settings, {"mse": torch.tensor(0.5), "coverage": math.nan, "units": "K"})
    (file,) = tmp_path.rglob("events*")
    assert file.parent == tmp_path / "task/mine"
    expected = {"method": "mine", "sensors": 3, "hops": "[2, inf]", "options": "width=8"}
    assert row(file.parent) == (expected, {"mse": 0.5})
    clear_events(tmp_path)
    assert not file.exists()


def test_a_label_follows_the_values_and_is_one_part_of_a_tag():
    x = np.random.default_rng(0).normal(size=(6, 5))
    x[0, 0] = np.nan
    label = data_label("../sea/a b", x)
    assert label.startswith("sea-a-b-") and label == data_label("../sea/a b", torch.tensor(x).float()[None])
    assert len({data_label("sea", part) for part in (x, x[1:], x[:, 1:], x.reshape(5, 6))}) == 4
