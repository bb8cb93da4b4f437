"""What a `Fleet` returns."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch.nn import Rollout, State


@dataclass(frozen=True)
class Status:
    """A fleet after a change, and what the change did.

    Attributes:
        model: As `dsp.load` would give it.
        state: Likewise. `state.estimate` and `state.std` are the field at the latest step.
        vehicles: The name of each steered sensor that has one, by its number.
        routes: The next step's routes, each from the node where it begins and padded with −1, `[K, L]`.
        due: When that step begins, if the fleet has a clock.
        form: The file in which that step's readings can be filled in.
        readings: How many were taken in.
        steps: How many steps they belong to, or how many were taken back.
        missed: How many steps passed without readings, apart from those off duty.
        distrusted: The readings that were left out as faults.
        sensors: Each vehicle's gain and offset for each variable, if vehicles have been named.
        files: The results that were written, by kind: `"estimate"`, `"distrusted"` and others.
        notes: Sentences on what else the user should know.
    """

    model: Rollout
    state: State
    vehicles: dict[int, str]
    routes: np.ndarray
    due: str | float | None
    form: Path
    readings: int = 0
    steps: int = 0
    missed: int = 0
    distrusted: pd.DataFrame = field(default_factory=pd.DataFrame)
    sensors: pd.DataFrame | None = None
    files: dict[str, Path] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Schedule:
    """The routes of the steps ahead.

    Attributes:
        routes: Each from the node where it begins and padded with −1, `[T, K, L]`.
        time: When each step begins, `[T]`, if the fleet has a clock.
        first_step: The number of the first.
        node_id: The names of the nodes.
        vehicles: The name of each sensor that has one.
        files: Those that were written.
    """

    routes: np.ndarray
    time: np.ndarray | None
    first_step: int
    node_id: np.ndarray
    vehicles: dict[int, str]
    files: list[Path]


@dataclass(frozen=True)
class Outlook:
    """The field at the steps ahead.

    Attributes:
        estimate: `[T, N]`, or `[T, N, V]`.
        std: Its standard deviation.
        time: When each step begins, `[T]`, if the fleet has a clock.
        first_step: The number of the first.
        file: The table that was written.
    """

    estimate: np.ndarray
    std: np.ndarray
    time: np.ndarray | None
    first_step: int
    file: Path
