"""Scores a model on a task's test period, and picks the best of several settings."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dsp_torch.benchmark.tasks import Task
from dsp_torch.nn import Rollout
from dsp_torch.report.metrics import error_metrics

METRICS = ("mse", "mae", "coverage", "distance", "seconds")


@torch.no_grad()
def score(model: Rollout, task: Task) -> dict[str, Any]:
    """The `METRICS` and `mse_by_step`. Coverage is that of 90% intervals, and distance is in hops."""
    if model.sensors != task.sensors:
        raise ValueError(f"the model has {model.sensors} sensors, but the task has {task.sensors}")
    began = time.perf_counter()
    result = model.eval()(task.history, task.x[task.test_start :])
    seconds = time.perf_counter() - began

    assert result.routes is not None
    hops = (result.routes >= 0).sum(-1)
    if hops.max() > task.hops:
        raise ValueError(f"a sensor moved {int(hops.max())} hops in a step, but the task allows {task.hops}")
    truth, estimate = task.truth[task.test_start :], result.estimate.cpu().double().numpy()
    errors = error_metrics(truth, estimate, None if result.std is None else result.std.cpu().numpy())
    if not math.isfinite(errors["mse"]):
        raise FloatingPointError(
            "the error is not finite; the estimator diverged, or the period has no values"
        )
    return {
        "mse": errors["mse"],
        "mae": float(np.nanmean(np.abs(estimate - truth))),
        "coverage": errors.get("coverage_90", math.nan),
        "distance": int(hops.sum()),
        "seconds": seconds,
        "mse_by_step": errors["mse_by_step"],
    }


def best_setting(build: Callable[..., Rollout], settings: list[dict[str, Any]], task: Task) -> dict[str, Any]:
    """The setting with the least MSE on this task. One that diverges is passed over."""

    def error(setting: dict[str, Any]) -> float:
        try:
            return score(build(task, **setting), task)["mse"]
        except (FloatingPointError, torch.linalg.LinAlgError):
            return math.inf

    errors = [error(setting) for setting in settings]
    if min(errors) == math.inf:
        raise FloatingPointError("no setting has a finite error on the period that tunes it")
    return settings[errors.index(min(errors))]
