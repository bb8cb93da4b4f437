import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dsp_torch import presets
from dsp_torch.training import FieldDataModule
from dsp_torch.training.cli import _REPORT_DEFAULTS, main


@pytest.mark.usefixtures("fields")
def test_tensorboard_shows_the_baseline_the_coverage_and_the_field(monkeypatch):
    built, tracker = [], presets.tracker

    def quick_tracker(*args, **options):
        built.append(1)
        return tracker(*args, **options, calibration_steps=0)

    monkeypatch.setattr(presets, "tracker", quick_tracker)
    monkeypatch.setattr("dsp_torch.training.cli._REPORT_DEFAULTS", _REPORT_DEFAULTS)
    model = ["--model.method=neural", "--model.sensors=3", "--model.options={width: 4, hops: 2}"]
    data = ["--data.source=field.npz", "--data.val_steps=6", "--data.windows=1"]
    assert main(["fit", *model, *data, "--trainer.max_epochs=3"]) == 0
    own, base = (EventAccumulator(f"runs/lightning_logs/version_0/{run}").Reload() for run in ("", "tracker"))

    def values(events, tag):
        return [event.value for event in events.Scalars(tag)]

    (fields := FieldDataModule("field.npz")).setup()
    x = torch.as_tensor(fields.field.x)
    estimate = tracker(fields.graph, 3, hops=2, calibration_steps=0)(x[:20], x[20:26]).estimate
    expected = float((estimate - x[20:26]).square().mean())
    assert values(base, "mse_val_vs_tracker") == pytest.approx([expected] * 3, rel=1e-4) and len(built) == 1
    np.testing.assert_allclose(values(own, "mse_val_vs_tracker"), values(own, "mse_val"), rtol=1e-5)
    assert [0 < value <= 1 for value in values(own, "coverage_val")] == [True] * 3
    assert [image.step for image in own.Images("field/val")] == [1, 3]
