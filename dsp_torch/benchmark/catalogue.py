"""The methods that a benchmark knows by name, with the settings that it tunes."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dsp_torch import presets
from dsp_torch.benchmark.rivals.linear import LinearModel, linear_rival, pod_model, tapered_model
from dsp_torch.benchmark.rivals.patrol import on_patrol
from dsp_torch.benchmark.rivals.pysensors import pysensors_rival
from dsp_torch.benchmark.tasks import Task
from dsp_torch.nn import RandomScorer, Rollout

_TAPERS = (2, 6, 20)


class Entry(NamedTuple):
    """`build(task, **setting)` makes the model, and `grid(task)` gives values to try for some `options`."""

    build: Callable[..., Rollout]
    options: tuple[str, ...]
    grid: Callable[[Task], dict[str, Any]] = lambda task: {}

    def settings(self, task: Task, fixed: dict[str, Any]) -> list[dict[str, Any]]:
        """Every combination in the grid, with the `fixed` values in place of the grid's."""
        grid = {name: dict.fromkeys(values) for name, values in self.grid(task).items() if name not in fixed}
        return [dict(zip(grid, values, strict=True)) | fixed for values in product(*grid.values())]


def task_options(method: str, task: Task, options: dict[str, Any]) -> dict[str, Any]:
    """A preset's options with the task's P and noise. Sensors that the options hold still stay so."""
    if "factory" in options:
        return options
    own: dict[str, Any] = {} if options.get("hops") == 0 or "placement" in options else {"hops": task.reach}
    if "noise_std" in presets.defaults(method) and "estimator" not in options and task.noise_std:
        own["noise_std"] = options.get("noise_std", task.noise_std)
    return options | own


def in_precision_of(task: Task, model: Rollout) -> Rollout:
    return model.double() if task.x.dtype == np.float64 else model


def _preset(preset: str, task: Task, /, **options: Any) -> Rollout:
    model = presets.build(preset, task.graph, task.sensors, **task_options(preset, task, options))
    return in_precision_of(task, model)


def _random_walk(task: Task, **options: Any) -> Rollout:
    model = _preset("tracker", task, **options)
    model.scorer = RandomScorer()  # Set afterwards, so that the start positions stay the tracker's.
    return model


def _patrol(task: Task, **options: Any) -> Rollout:
    return on_patrol(_preset("tracker", task, **options))


def _windows(task: Task) -> dict[str, Any]:
    return {"window": [min(window, len(task.history)) for window in (2, 5, 10, 20)]}


def _pysensors_grid(task: Task) -> dict[str, Any]:
    modes = (max(task.sensors // 2, 1), task.sensors, 2 * task.sensors, 50)
    return {"modes": modes, "noise_factor": (1, 3), "optimiser": ("QR", "TPGR")}


def _preset_entry(name: str) -> Entry:
    entry = Entry(partial(_preset, name), tuple(presets.defaults(name)))
    return entry._replace(grid=_windows) if "window" in entry.options else entry


def _linear_entry(fit: Callable[..., LinearModel], **grid: tuple[float, ...]) -> Entry:
    def with_moves(task: Task) -> dict[str, Any]:
        return grid | {"moving": (False, True) if task.hops else (False,)}

    return Entry(partial(linear_rival, fit), (*grid, "moving"), with_moves)


_TRACKER = _preset_entry("tracker")

CATALOGUE = {
    **{name: _preset_entry(name) for name in presets.METHODS},
    "tracker-still": _TRACKER._replace(build=partial(_preset, "tracker", hops=0)),
    "random-walk": _TRACKER._replace(build=_random_walk),
    "patrol": _TRACKER._replace(build=_patrol),
    "interpolation": _linear_entry(partial(tapered_model, memory=0.0), taper=_TAPERS),
    "ar1-kalman": _linear_entry(tapered_model, taper=_TAPERS, memory=(0.6, 0.9, 0.98)),
    "pod-kalman": _linear_entry(pod_model, modes=(5, 10, 20, 50), ridge=(1e-6, 1e-2)),
    "pysensors": Entry(pysensors_rival, ("modes", "noise_factor", "optimiser"), _pysensors_grid),
}
