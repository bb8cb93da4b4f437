"""One self-contained HTML page of an estimate, its uncertainty, the readings and the routes."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp_torch._checks import on_host
from dsp_torch.graph import Graph
from dsp_torch.report.page import contents, frames, journeys
from dsp_torch.report.page.document import document
from dsp_torch.storage.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd


def write_page(
    path: str | os.PathLike,
    graph: Graph,
    estimate: np.ndarray,
    std: np.ndarray | None = None,
    *,
    time: Any = None,
    readings: pd.DataFrame | None = None,
    routes: np.ndarray | None = None,
    title: str = "",
    units: str = "",
    truth: np.ndarray | None = None,
    limit: float | None = None,
    below: bool = False,
    chance: np.ndarray | None = None,
    vehicles: Mapping[int, str] | None = None,
    due: Any = None,
    zone: str = "",
) -> None:
    """Write an HTML page with maps, each place's series and the vehicles' routes, which needs no network.

    Of a run that is too large for one page it shows the worst steps, the last, and others evenly spread,
    and says so. A suspect reading from a step left out appears at the next.

    Args:
        path: The file to write. It is replaced in one move.
        graph: The nodes. Street networks are drawn as coloured edges.
        estimate: `[T, N]`.
        std: The estimate's standard deviation, `[T, N]`.
        time: A label for each step, `[T]`.
        readings: Columns `step`, `node` (an index, if a whole number, or else a name), `value` and
            perhaps `suspect`.
        routes: The nodes that each sensor passes after each step, from the one where it stands,
            padded with −1, `[T, K, L]`. Any beyond the first T are planned for later steps.
        title: The heading.
        units: Those of the values.
        truth: The true values, `[T, N]`, with NaN where they are unknown.
        limit: The limit that the page opens with. The reader can type another.
        below: Whether low values are the bad ones.
        chance: That of being beyond `limit`, `[T, N]`. By default, that of a Gaussian with `std`.
        vehicles: The name of each sensor that has one, by its number.
        due: When the routes after the last step begin. With planned steps, a time for each of those too.
        zone: Is written after each date. With an offset, such as `"+01:00"`, the dates are taken to be in
            UTC, as a `Field` holds them, and are shown at that offset.
    """
    estimate = np.asarray(on_host(estimate))
    if estimate.ndim != 2 or estimate.shape[1] != graph.num_nodes or not len(estimate):
        raise ValueError(f"estimate must have shape [steps, {graph.num_nodes}], got {list(estimate.shape)}")
    fields, steps = {"estimate": estimate}, len(estimate)
    for name, values in ("std", std), ("truth", truth), ("chance", chance):
        if values is not None:
            fields[name] = np.asarray(on_host(values))
            if (shape := fields[name].shape) != estimate.shape:
                raise ValueError(f"{name} must have shape {list(estimate.shape)}, got {list(shape)}")
    if limit is not None and not math.isfinite(limit):
        raise ValueError(f"limit must be a finite number, got {limit}")
    if limit is None and chance is not None:
        raise ValueError("chance needs the limit that it is about")
    labels = contents.step_labels(on_host(time), steps, zone)
    rows = contents.checked_readings(readings, graph, steps)
    routes = journeys.checked_routes(on_host(routes), graph, steps)

    read = np.bincount(rows["step"], minlength=steps)
    shown = frames.shown_steps(fields, read, 0 if routes is None else routes[0].size, below)
    rows = contents.kept_readings(rows, shown)
    named = np.union1d(np.union1d(shown, rows["step"]), np.minimum(shown + (routes is not None), steps - 1))
    data = {
        "units": str(units),
        "steps": steps,
        "shown": shown.tolist(),
        "labels": {step: labels[step] for step in named.tolist()},
        "limit": None if limit is None else float(limit),
        "below": bool(below),
        "readings": contents.readings(rows, shown),
        "routes": None if routes is None else journeys.journeys(routes, graph, shown, vehicles, due, zone),
        **contents.layers(fields, shown),
        **contents.places(graph),
    }
    page = document(title or "Map", data)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
