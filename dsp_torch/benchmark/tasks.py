"""Tasks: a field with its splits, its noise, the number of sensors and their reach."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch._checks import real_number, whole_number
from dsp_torch._wording import listed
from dsp_torch.data import SIMULATIONS, Field, read_field, simulate
from dsp_torch.data.datasets.bundled import BUNDLED, SIMULATED_DEFAULTS, is_simulated
from dsp_torch.data.synthetic import SIGNALS, sensor_graph
from dsp_torch.graph import Graph

TASK_NAMES = (*BUNDLED, *SIGNALS, *SIMULATIONS)

CALIBRATION_STEPS = 2000
_SIMULATED_HISTORY, _SIMULATED_VALIDATION, _SIMULATED_TEST = 20_000, 500, 500
_SIGNAL_HISTORY, _SIGNAL_TEST, _SIGNAL_SENSORS, _SIGNAL_NOISE = 20, 20, 8, math.sqrt(0.1)  # As in the paper.
_FILE_SENSORS = 10
_CASE_NUMBERS = ("history", "noise_std", "sensors", "hops")


@dataclass(frozen=True, eq=False)
class Task:
    """A field cut in time order into training, validation and test periods.

    Attributes:
        name: What to call it in a table.
        graph: The N nodes.
        x: What a sensor would read, noise included, `[T, N]`, with NaN for a gap.
        truth: What estimates are scored against, `[T, N]`.
        validation_start: The first snapshot of the validation period.
        test_start: The first snapshot of the test period, which runs to the end.
        sensors: K.
        hops: P, the longest move.
        noise_std: Of a reading.
        units: Of the values.
    """

    name: str
    graph: Graph
    x: np.ndarray
    truth: np.ndarray
    validation_start: int
    test_start: int
    sensors: int
    hops: float
    noise_std: float
    units: str = ""

    @property
    def history(self) -> np.ndarray:
        """What a method calibrates on: the last 2,000 snapshots of `x` before the test period, at most."""
        return self.x[max(self.test_start - CALIBRATION_STEPS, 0) : self.test_start]

    @property
    def reach(self) -> int | None:
        """P as the presets take it, with `None` for no limit."""
        return None if self.hops == math.inf else int(self.hops)

    def for_tuning(self) -> "Task":
        """The task cut off before its test period, and scored on the noisy validation period instead."""
        known = self.x[: self.test_start]
        return replace(self, x=known, truth=known, test_start=self.validation_start)

    def with_fleet(self, sensors: int | None = None, hops: float | None = None) -> "Task":
        """The same field with another K or P. `None` keeps the task's own."""
        sensors = whole_number("sensors", self.sensors if sensors is None else sensors, 1)
        if sensors > self.graph.num_nodes:
            raise ValueError(f"{self.name} has {self.graph.num_nodes} nodes, too few for {sensors} sensors")
        hops = self.hops if hops is None else hops
        return replace(
            self, sensors=sensors, hops=hops if hops == math.inf else whole_number("hops", hops, 0)
        )


def load_task(
    name_or_path: str | Path,
    seed: int = 0,
    sensors: int | None = None,
    hops: float | None = None,
    *,
    history: int | None = None,
    add_noise: float | None = None,
    **reading: Any,
) -> Task:
    """A bundled data set, one of the paper's signals, a simulation, or a file that `read_field` takes.

    An `.npz` file may hold `history`, `sensors`, `hops`, `truth` and `noise_std`. With either of the last
    two, its `x` is taken to be noisy already.

    Args:
        name_or_path: One of `TASK_NAMES`, or a file.
        seed: Draws the noise, and for a signal or a simulation also the graph and the field.
        sensors: K, if not the task's own.
        hops: P, if not the task's own.
        history: How many snapshots come before the test period; by default two thirds of a file.
            The last fifth of them validates, up to 500 for a simulation.
        add_noise: The standard deviation of the noise added. By default it is a tenth of the nodes' mean
            standard deviation over the history, and for the paper's signals √0.1.
        reading: Options of `read_field`. A signal or a simulation takes only `num_nodes`.
    """
    source, seed = str(name_or_path), whole_number("seed", seed, 0)
    history = None if history is None else whole_number("history", history, 2)
    generated = is_simulated(source) or (source in SIGNALS and not Path(source).is_file())
    field, own = _generate(source, seed, history, **reading) if generated else _read(source, **reading)

    test_start = whole_number("history", history or own.get("history", 2 * len(field.x) // 3), 2)
    if not np.isfinite(field.x[test_start:]).any():
        raise ValueError(
            f"history={test_start} leaves nothing to test: {source} has {len(field.x)} snapshots"
        )
    validation = min(max(test_start // 5, 1), own.get("validation", test_start))
    if add_noise is None:
        add_noise = own["add_noise"] if "add_noise" in own else 0.1 * _deviation(field.x[:test_start])
    noise = np.random.default_rng(seed).normal(0, real_number("add_noise", add_noise), field.x.shape)
    task = Task(
        name=source if source in TASK_NAMES else field.name or Path(source).stem,
        graph=field.graph,
        x=field.x + noise.astype(field.x.dtype),
        truth=own.get("truth", field.x),
        validation_start=test_start - validation,
        test_start=test_start,
        sensors=own.get("sensors", min(_FILE_SENSORS, max(field.graph.num_nodes // 4, 1))),
        hops=own.get("hops", 1),
        noise_std=math.hypot(add_noise, real_number("noise_std", own.get("noise_std", 0))),
        units=field.units,
    )
    return task.with_fleet(sensors, hops)


def _deviation(x: np.ndarray) -> float:
    """The standard deviation in time, averaged over the nodes that have values."""
    if not (read := np.isfinite(x).any(0)).any():
        raise ValueError("the history holds nothing but NaN")
    return float(np.nanstd(x[:, read], axis=0, dtype=float).mean())


def _generate(
    name: str, seed: int, history: int | None, num_nodes: int = 256, **reading: Any
) -> tuple[Field, dict[str, Any]]:
    if reading:
        raise ValueError(f"{name} is not a file, so {next(iter(reading))} does not apply to it")
    if name in SIGNALS:
        graph, history = sensor_graph(num_nodes, seed=seed), history or _SIGNAL_HISTORY
        field = Field(SIGNALS[name](graph, history + _SIGNAL_TEST, 1, seed)[0], graph)
        return field, {"history": history, "sensors": _SIGNAL_SENSORS, "add_noise": _SIGNAL_NOISE}
    history = history or _SIMULATED_HISTORY
    own = {"history": history, "validation": _SIMULATED_VALIDATION, "hops": 2}
    return simulate(name, num_nodes, history + _SIMULATED_TEST, seed), SIMULATED_DEFAULTS | own


def _read(source: str, **reading: Any) -> tuple[Field, dict[str, Any]]:
    if source not in BUNDLED and not Path(source).suffix and not Path(source).exists():
        raise ValueError(f"{source} is neither a file nor a task; the tasks are {', '.join(TASK_NAMES)}")
    field = read_field(source, **reading)
    if field.variables:
        raise ValueError(
            f"a task has one variable, but {source} has {listed(field.variables)}; "
            "choose one with --variable, or in an .npz file save one as x [time, node]"
        )
    if field.covariates is not None:
        changing = field.covariate_names[-field.covariates.shape[-1] :]
        raise ValueError(
            f"a task has only static covariates, but those of {source} change in time ({listed(changing)}); "
            "leave them out of --covariates, or of the .npz file"
        )
    if source in BUNDLED:
        return field, {"history": BUNDLED[source].history, "sensors": BUNDLED[source].sensors}
    is_case = source.lower().endswith(".npz") and Path(source).is_file()
    return field, _case(source, field) if is_case else {}


def _case(source: str, field: Field) -> dict[str, Any]:
    """What an `.npz` file says of its own task."""
    with np.load(source) as file:
        own = {key: file[key] for key in (*_CASE_NUMBERS, "truth") if key in file}
        if "truth" in own and own["truth"].shape == file["x"].shape != field.x.shape:
            own["truth"] = own["truth"][:, np.isfinite(file["x"]).any(0)]  # As `read_field` drops nodes.
    for key in own.keys() & _CASE_NUMBERS:
        if own[key].size != 1:
            raise ValueError(f"{source}: {key} must be one number, got shape {list(own[key].shape)}")
        own[key] = own[key].item()
    if "truth" in own:
        if own["truth"].shape != field.x.shape:
            shapes = f"{list(own['truth'].shape)}, but x is read as {list(field.x.shape)}"
            raise ValueError(f"{source}: truth has shape {shapes}")
        before = (field.x - own["truth"])[: max(len(field.x) // 2, 1)]
        own.setdefault("noise_std", float(np.sqrt(np.nanmean(before**2))))
    return own | ({"add_noise": 0.0} if "noise_std" in own else {})
