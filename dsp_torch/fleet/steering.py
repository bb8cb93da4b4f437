"""Where the vehicles are, and their next routes by the clock."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from dsp_torch.fleet import vehicles
from dsp_torch.fleet.forms import stops
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.setup import UNKNOWN
from dsp_torch.fleet.timeline import dated, times_ahead
from dsp_torch.nn import RoutePlacement, State
from dsp_torch.report import routes


def next_duty(now: Progress) -> tuple[int, int | None]:
    """How many steps ahead the vehicles next drive, and with a shift, how many of its steps come before."""
    state, shift = now.state, now.setup.shift
    if shift is None or not isinstance(state.time, str) or state.interval is None:
        return 1, None
    return shift.next_duty(times_ahead(state, 1, first=0)[0], state.interval)  # type: ignore[index]


def due_time(now: Progress) -> Any:
    """When the step of the pending routes begins, if that is known."""
    ahead = times_ahead(now.state, 1, first=next_duty(now)[0])
    return None if ahead is None else ahead.tolist()[0]


def whereabouts(before: Progress, rows: pd.DataFrame, is_record: bool) -> list[int]:
    """Where the sensors stand after these new `rows`. It also notes when each vehicle was last heard.

    In a log that names its vehicles, one that is silent stays where it was. Otherwise it is where it was
    sent.
    """
    model, state, heard = before.model, before.state, before.setup.heard
    is_named, due = bool((rows["vehicle"] != "").any()), stops(model, state)
    moved_on = rows["tick"].max() > before.tick and (is_record or not is_named)
    assumed = (state.positions if moved_on or state.origins is None else state.origins).tolist()
    if is_named and not is_record:
        rows = rows[rows["time"] >= rows["vehicle"].map(heard).fillna(-np.inf)]
        heard.update(rows[rows["vehicle"] != ""].groupby("vehicle")["time"].max().to_dict())
    elif not is_record:
        rows = rows[rows["tick"] >= before.tick].sort_values(["time", "row"])
        last = rows[rows["tick"] == rows["tick"].max()]
        # If the vehicles left their routes, a row that lies on one is chance, and tells of no sensor.
        if (last["by_position"] & (last["place"] == UNKNOWN)).any():
            return assumed
    fixed = [assumed.index(node) for node in model.placement.fixed.tolist() if node in assumed]
    rows = rows[~rows["place"].isin(fixed)]
    in_order = not is_record and not rows["is_form"].all()  # A form may have been sorted.
    nodes, places, may_share = (
        rows["node"].to_numpy(),
        rows["place"].to_numpy(),
        isinstance(model.placement, RoutePlacement),
    )
    return vehicles.last_nodes(nodes, places, assumed, model.graph, None if in_order else due, may_share)


def steered(now: Progress, origins: list[int], earlier: State | None = None) -> Progress:
    """The fleet with routes for its next step on duty. A shift begins at the bases.

    Vehicles that have come to the end of their `earlier` routes avoid turning back on them.
    """
    model, state, (gap, place) = now.model, now.state, next_duty(now)
    came_from = [-1] * len(origins) if earlier is None else _came_from(earlier, origins)
    if place == 0 and model.placement.bases is not None:
        origins, came_from = model.placement.bases, [-1] * len(origins)
    ahead = _waited(now, gap)
    if place is not None:
        ahead = replace(ahead, idle_steps=state.steps - 1 - place)
    ahead = replace(
        ahead, positions=state.positions.new_tensor(origins), origins=None, routes=None, came_from=None
    )
    return replace(now, state=replace(model.steer(ahead, origins, came_from), belief=state.belief))


def planned(
    now: Progress, steps: int, covariates: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The routes `[T, K, L]` of that many steps on duty, from the pending ones, and when they begin."""
    moves, times = [routes.pending(now.state)], [due_time(now)]
    for step in range(steps - 1):
        known = {} if covariates is None else {"covariates": covariates[step : step + 1]}
        state = now.model.plan(_waited(now, next_duty(now)[0]), 1, **known).state
        assert state is not None
        assert state.origins is not None
        now = replace(now, state=state if times[-1] is None else dated(state, times[-1]))
        if next_duty(now)[1] == 0:
            now = steered(now, state.origins.tolist())
        moves.append(routes.pending(now.state))
        times.append(due_time(now))
    return routes.stacked(moves), None if times[0] is None else np.array(times)


def _waited(now: Progress, gap: int) -> State:
    """The state just before the step that is `gap` ahead, if its estimator can look ahead."""
    state, estimator = now.state, now.model.estimator
    if gap > 1:
        with suppress(ValueError):
            unread = torch.zeros_like(state.positions, dtype=torch.bool)
            belief = estimator.anticipate(estimator.wait(state.belief, gap - 2), state.positions, unread)
            return replace(state, belief=belief)
    return state


def _came_from(earlier: State, origins: list[int]) -> list[int]:
    driven = [route[route >= 0].tolist() for route in routes.pending(earlier)]
    return [
        route[-2] if route[-1] == node and route[1:] else -1
        for route, node in zip(driven, origins, strict=True)
    ]
