"""From settings to a finished simulation."""

import sys
import time
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from dsp_torch.cli.goal import limit_of
from dsp_torch.cli.model import build_model, own_part_names
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field
from dsp_torch.nn import Limit, Rollout
from dsp_torch.report.figures import model_label
from dsp_torch.report.routes import stacked
from dsp_torch.report.variables import Variable


@dataclass(frozen=True)
class Simulation:
    """A `Result` as NumPy arrays, beside the snapshots that it estimates and the settings used.

    Attributes:
        label: The method's name, unless the model is the user's own.
        readings: A row for each: `step`, `node`, the `value` there, whether it was `suspect`, and the
            number of its `variable`.
        limit: The one that the sensors steered for, if it is a limit of `truth`.
    """

    settings: Settings
    truth: Field
    estimate: np.ndarray
    std: np.ndarray | None
    positions: np.ndarray
    forbidden: np.ndarray
    closed: list[list[int]]
    seconds: float
    routes: np.ndarray
    readings: pd.DataFrame
    label: str
    limit: Limit | None = None

    def of(self, variable: Variable) -> "Simulation":
        """The run of one variable alone, with that variable's folder as its output folder."""
        is_limited = self.limit is not None and self.limit.variable == (variable.column or 0)
        return replace(
            self,
            limit=self.limit if is_limited else None,
            settings=replace(self.settings, out=self.settings.out / variable.folder),
            truth=variable.field,
            estimate=variable.of(self.estimate),
            std=None if self.std is None else variable.of(self.std),
            readings=self.readings[self.readings["variable"] == (variable.column or 0)],
        )


def simulate(settings: Settings, field: Field) -> Simulation:
    """Learn from the first snapshots and replay the rest, given resolved settings."""
    x, split = field.x, settings.history or 0
    if split >= len(x):
        raise ValueError(f"--history {split} leaves nothing to replay: {field.name} has {len(x)} snapshots")
    if settings.add_noise:
        x = x + np.random.default_rng(settings.seed).normal(0, settings.add_noise, x.shape).astype(x.dtype)

    began = time.perf_counter()
    model, positions = build_model(settings, field)
    parts = _replayed(model, x, field.covariates, split, positions)
    seconds = time.perf_counter() - began
    estimate, stds, visited, routes, suspect = zip(*parts, strict=True)
    ends = np.concatenate([visited[0][:1], *(each[1:] for each in visited)])
    moves = stacked([*chain(*routes)])
    return Simulation(
        settings,
        field.steps(slice(split, None)),
        np.concatenate(estimate),
        None if stds[0] is None else np.concatenate(stds),
        ends,
        np.flatnonzero(~model.placement.allowed.cpu().numpy()),
        model.placement.closed,
        seconds,
        moves,
        _readings(x[split:], ends, moves if model.placement.read_en_route else None, [*chain(*suspect)]),
        model_label(str(settings.method), own_part_names(settings.recipe)),
        limit_of(settings, field),
    )


def _replayed(
    model: Rollout, x: np.ndarray, covariates: np.ndarray | None, split: int, positions: Any
) -> list[tuple[Any, ...]]:
    """The run in pieces of one step, since only a state tells which readings were suspect."""

    def known(steps: slice) -> np.ndarray | None:
        return None if covariates is None else covariates[steps]

    history, before = (x[:split], known(slice(split))) if split else (None, None)
    state, parts, shown = model.start(history, positions, covariates=before), [], sys.stderr.isatty()
    whole = not model.sensing.is_identity  # A sensing filter is much faster on many snapshots at once.
    pieces = [slice(split, None)] if whole else [slice(step, step + 1) for step in range(split, len(x))]
    for piece in tqdm(pieces, "Steps", leave=False, disable=whole or not shown):
        result = model.replay(state, x[piece], progress=whole and shown, covariates=known(piece))
        state = result.state
        arrays = (
            result.estimate,
            result.std,
            result.positions,
            result.routes,
            None if whole else state.suspect,
        )
        *kept, suspect = (None if each is None else each.cpu().numpy() for each in arrays)
        parts.append((*kept, [suspect] * len(x[piece])))
    return parts


def _readings(
    x: np.ndarray, positions: np.ndarray, routes: np.ndarray | None, suspect: list[Any]
) -> pd.DataFrame:
    """What was read at each step. With `routes`, each node passed is read once, in the sensors' order."""
    nodes = list(positions[:-1])
    if routes is not None:
        stops = routes[:-1].copy()
        stops[..., 0] = np.where(stops[..., 0] < 0, positions[1:-1], stops[..., 0])
        nodes = [pd.unique(each[each >= 0]) for each in (positions[0], *stops)]
    step, node = np.repeat(np.arange(len(x)), [len(each) for each in nodes]), np.concatenate(nodes)
    values = x[step, node].reshape(len(step), -1)
    count = values.shape[1]
    marks = [
        np.zeros(len(at) * count, bool) if s is None else s.ravel()
        for at, s in zip(nodes, suspect, strict=True)
    ]
    columns = {"step": step.repeat(count), "node": node.repeat(count), "value": values.ravel()}
    columns |= {"suspect": np.concatenate(marks), "variable": np.tile(np.arange(count), len(step))}
    return pd.DataFrame(columns).dropna()
