"""The public list of readings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import on_host, whole_number
from dsp_torch._linalg import on_device
from dsp_torch.statespace import Measurements

MOST_SENSORS = 2**20


@dataclass(frozen=True, eq=False)
class Log:
    """Readings as a list, in any order, for `Rollout.start` and `Rollout.reconstruct`.

    Unlike an array with gaps, it can hold several readings of a node at one step, and say who took each.
    Any array-like will do, and one number stands for all readings. They are kept as NumPy arrays, `[M]`.

    Attributes:
        step: When each was taken, counted from 0.
        node: Where, as an index into the graph.
        value: What was read. NaN is no reading.
        sensor: The id of the instrument behind each, a number or a name. With these, the tracker learns each
            sensor's gain and offset.
        variable: Which of the model's variables each is, counted from 0.
        noise_std: The standard deviation of each one's noise; NaN for the model's own.
        steps: T, if the log ends with steps that have no reading.
    """

    step: Any
    node: Any
    value: Any
    sensor: Any = None
    variable: Any = None
    noise_std: Any = None
    steps: Any = None

    def __post_init__(self) -> None:
        if (shape := np.shape(on_host(self.value))) != (np.prod(shape),):
            raise ValueError(f"value must hold one number for each reading, [M], got shape {list(shape)}")
        for name in _COLUMNS:
            if (column := getattr(self, name)) is not None or name in ("step", "node"):
                object.__setattr__(self, name, _checked(name, column, shape))
        least = int(self.step.max(initial=-1)) + 1
        object.__setattr__(
            self, "steps", least if self.steps is None else whole_number("steps", self.steps, least)
        )

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Any) -> "Log":
        """Some of the readings, over the same steps."""
        return replace(
            self, **{name: x[rows] for name, x in vars(self).items() if name in _COLUMNS and x is not None}
        )

    @cached_property
    def sensor_ids(self) -> np.ndarray:
        """The distinct ids in ascending order, which is the order of the gains and offsets."""
        return np.unique([] if self.sensor is None else self.sensor)

    def sensor_numbers(self, ids: Any) -> np.ndarray:
        """The numbers that `Rollout.step` takes for these ids: small integers as they are, else ranks."""
        known = self.sensor_ids
        if known.dtype.kind in "iu" and known.min(initial=0) >= 0 and known.max(initial=0) < MOST_SENSORS:
            if np.size(ids) and np.asarray(ids).dtype.kind not in "iu":
                raise ValueError(
                    f"the log's sensors are numbered, so none is called {np.ravel(ids)[0].item()!r}"
                )
            return np.asarray(ids, np.int64)
        if (unknown := ~np.isin(ids, known)).any():
            raise ValueError(f"the log has no sensor {np.asarray(ids)[unknown][0].item()!r}")
        return known.searchsorted(ids)

    def measurements(self, variables: int, like: Tensor) -> Measurements:
        """The readings that exist, by step, with the dtype and the device of `like`."""
        rows = np.flatnonzero(~np.isnan(self.value))
        rows = rows[self.step[rows].argsort(kind="stable")]
        point = self.node * variables + (0 if self.variable is None else self.variable)
        noise = np.full(len(self), np.nan) if self.noise_std is None else self.noise_std**2
        sensor = None if self.sensor is None else on_device(self.sensor_numbers(self.sensor)[rows], like)
        return Measurements(
            *(on_device(x[rows], like) for x in (self.step, point, self.value, noise)), sensor
        )  # type: ignore[call-arg]

    def snapshots(self, nodes: int, variables: int | None = None) -> np.ndarray:
        """`[T, N]` or `[T, N, V]`, with the mean of repeated readings and NaN for none."""
        flat = self.measurements(variables or 1, torch.zeros((), dtype=torch.float64, device="cpu"))
        table = flat.snapshots(self.steps, nodes * (variables or 1)).numpy()
        return table if variables is None else table.reshape(self.steps, nodes, variables)


_COLUMNS = ("step", "node", "value", "sensor", "variable", "noise_std")


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    column = np.asarray(on_host(values))
    if column.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {list(shape)}, like value, got {list(column.shape)}")
    column = np.broadcast_to(column, shape)
    if name == "sensor":
        return column.astype(str) if column.dtype == object else column.copy()
    if column.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got {column.dtype}")
    if name in ("value", "noise_std"):
        bad = np.isinf(column) | ((column < 0) & (name == "noise_std"))
        rule = "finite, or NaN" if name == "value" else "finite and not negative, or NaN"
    else:
        bad, rule = ~(column >= 0) | (np.nan_to_num(column, posinf=0.5) % 1 != 0), "whole numbers from 0"
    if bad.any():
        raise ValueError(f"{name} must be {rule}, but reading {bad.argmax()} has {column[bad.argmax()]}")
    return column.astype(float if name in ("value", "noise_std") else np.int64)
