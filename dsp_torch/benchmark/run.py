"""One method on one task with one seed. This is the unit that a worker carries out."""

import json
import random
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from dsp_torch.benchmark.methods import Fitting, Method
from dsp_torch.benchmark.scoring import score
from dsp_torch.benchmark.tasks import Task
from dsp_torch.report.tensorboard import data_label


class Failure(NamedTuple):
    """A run that raised an error."""

    task: str
    method: str
    seed: int
    message: str
    traceback: str


@dataclass(frozen=True)
class Run:
    """`number` is the run's place in the results, and `key` names its folder."""

    number: int
    key: str
    task: Task
    method_name: str
    method: Method
    seed: int

    def row(self, fitting: Fitting, folder: Path) -> dict[str, Any]:
        task, began = self.task, time.perf_counter()
        with _repeatable(self.seed):
            fitted = self.method.fit(task, fitting, folder)
        fit_seconds = time.perf_counter() - began
        with _repeatable(self.seed):
            metrics = score(fitted.model, task)
        name = self.method_name + (" (tuned on test)" if fitted.tuned_on == "test" else "")
        return {
            **{"task": task.name, "method": name, "seed": self.seed, **metrics, "fit_seconds": fit_seconds},
            **{"sensors": task.sensors, "hops": task.hops, "noise_std": task.noise_std},
            **{"history": task.test_start, "test_steps": len(task.x) - task.test_start},
            **{"tuned_on": fitted.tuned_on, "setting": json.dumps(fitted.setting, default=str)},
            **{"data": data_label(task.name, task.truth[task.test_start :]), "run": self.key},
        }


def attempt(run: Run, fitting: Fitting, folder: Path) -> tuple[int, dict[str, Any] | Failure]:
    """The run's number, and its row or else what went wrong."""
    try:
        return run.number, run.row(fitting, folder)
    except Exception as error:  # A method may be anyone's code, and must cost only its own rows.
        message = f"{type(error).__name__}: {error}"
        return run.number, Failure(run.task.name, run.method_name, run.seed, message, traceback.format_exc())


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators, and use one thread, since the order of a sum changes its rounding."""
    threads, python_state, numpy_state = torch.get_num_threads(), random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([]), threadpool_limits(1):
            torch.set_num_threads(1)
            for seed_with in (random.seed, np.random.seed, torch.manual_seed):
                seed_with(seed)
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
