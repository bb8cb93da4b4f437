"""How far a fleet has come: what every entry of the journal holds beside its own readings."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from dsp_torch.fleet.journal import Entry, Journal
from dsp_torch.fleet.setup import Setup
from dsp_torch.nn import Rollout, State

BEGINNING = -(2**53)
"""The tick of a first state that readings of any time may follow."""

_TOLERANCE = 1e-3  # Another machine rounds differently.


class Snapshot(NamedTuple):
    """A state file in the journal's folder that has taken in every step up to a tick."""

    tick: int
    file: str


@dataclass(frozen=True)
class Progress:
    """A fleet after one entry.

    Attributes:
        model: With its amendments.
        state: With the routes that were issued.
        setup: The vehicles and the rest.
        tick: That of the latest step.
        closed: The last tick that can take no more readings.
        snapshots: From the first state on.
    """

    model: Rollout
    state: State
    setup: Setup
    tick: int
    closed: int
    snapshots: list[Snapshot]

    @classmethod
    def first(cls, model: Rollout, state: State, setup: Setup, journal: Journal) -> "Progress":
        """For a state that the next change keeps as the first."""
        closed = BEGINNING if state.time is None else state.steps
        return cls(model, state, setup, state.steps, closed, [Snapshot(closed, journal.first_file.name)])

    @classmethod
    def of(cls, model: Rollout, state: State, entry: Entry, journal: Journal) -> "Progress":
        """For the state that `entry` led to."""
        if "tick" not in entry:
            setup = Setup.assumed(model, entry["vehicles"])
            return cls(model, state, setup, state.steps, state.steps, snapshots_of(entry, journal))
        return cls(
            model, state, setup_of(entry), entry["tick"], entry["closed"], snapshots_of(entry, journal)
        )

    def summary(self) -> Entry:
        setup, state = asdict(self.setup), self.state
        moves = {name: getattr(state, name) for name in ("positions", "origins", "routes", "came_from")}
        return {
            "vehicles": setup.pop("vehicles"),
            "setup": setup,
            "tick": self.tick,
            "closed": self.closed,
            "snapshots": self.snapshots,
            "issued": {name: x if x is None else x.tolist() for name, x in moves.items()},
            "idle_steps": state.idle_steps,
            "estimate": _moments(state),
        }


def setup_of(entry: Entry) -> Setup:
    return Setup(dict(entry["vehicles"]), **entry["setup"])


def snapshots_of(entry: Entry, journal: Journal) -> list[Snapshot]:
    if "tick" in entry:
        return [Snapshot(tick, Path(file).name) for tick, file in entry["snapshots"]]
    *_, first = journal.chain(entry)
    return [Snapshot(BEGINNING, Path(first["file"]).name)]


def as_issued(state: State, entry: Entry) -> State:
    """A replayed state with the routes that `entry` issued, which are never chosen again."""
    device = state.positions.device
    moves: Entry = {
        name: x if x is None else torch.tensor(x, device=device) for name, x in entry["issued"].items()
    }
    return replace(state, **moves, idle_steps=entry["idle_steps"])


def agrees(state: State, entry: Entry) -> bool:
    """Whether a replay has led to the estimate that `entry` recorded."""
    found, recorded = np.array(_moments(state)), np.array(entry["estimate"])
    return bool((np.abs(found - recorded) <= _TOLERANCE * recorded[1] + 1e-5 * abs(recorded[0])).all())


def _moments(state: State) -> list[float]:
    """The estimate's mean, its spread, and a sum with fixed weights that tells where it is high."""
    estimate = np.nan_to_num(state.belief.estimate.detach().cpu().double().numpy().ravel())
    weights = np.cos(np.arange(len(estimate))) / len(estimate) ** 0.5
    return [float(estimate.mean()), float(estimate.std()), float((estimate - estimate.mean()) @ weights)]
