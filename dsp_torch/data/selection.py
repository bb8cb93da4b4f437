"""Keeping part of a field: a period, a region, the nodes that have values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.region import check_region, inside
from dsp_torch.data.text.cells import is_date
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted, listed


def select_period(field: Field, period: Sequence[str | int]) -> Field:
    """Keep the snapshots from the first to the last year, month, day or number, both included."""
    time = field.time
    if time is None or (time.dtype.kind not in "Miuf" and not is_date(str(time[0]))):
        raise ValueError(f"period needs dates or numbered times, but {field.name} has none")
    try:
        first, last = map(str, period)
        if time.dtype.kind in "iuf":
            kept = (float(first) <= time) & (time <= float(last))
        elif as_moments(time) is None:  # A model's calendar, whose ISO dates sort as text.
            kept = np.array([first <= label and label[: len(last)] <= last for label in map(str, time)])
        else:
            dates = time.astype("datetime64[us]")
            kept = (np.datetime64(first) <= dates) & (dates < np.datetime64(last) + 1)
    except (TypeError, ValueError):
        raise ValueError(
            f"period must be a first and a last time, written like {time[0]}, got {period!r}"
        ) from None
    if not kept.any():
        raise ValueError(f"period {list(period)} is outside the data's {min(time)} to {max(time)}")
    note = () if kept.all() else (f"{counted(int((~kept).sum()), 'snapshot')} outside the period",)
    return replace(field.steps(kept), dropped=field.dropped + note)


def select_region(field: Field, region: Sequence[float]) -> Field:
    """Keep the nodes within south, north, west and east edges."""
    graph = field.graph
    if graph.pos is None or not graph.geographic:
        raise ValueError(f"region needs longitudes and latitudes, but {field.name} has none; see --nodes")
    check_region(region)
    kept = inside(graph.pos, region)
    if not kept.any():
        extent = [float(edge(axis)) for axis in graph.pos.T[::-1] for edge in (np.min, np.max)]
        raise ValueError(f"region {list(region)} holds no node of {field.name}, which covers {extent}")
    return _keep(field, kept, "outside the region")


def drop_empty_nodes(field: Field, described: np.ndarray | None = None) -> Field:
    """Leave out the nodes that never have a value, unless they have a place and covariates.

    Args:
        described: Which nodes have static covariates that are not on the graph yet.
    """
    kept = np.asarray(field.seen.any(axis=0))
    if not kept.any():
        raise ValueError(f"{field.name} has no values, only gaps")
    known = np.full(len(kept), field.graph.covariates is not None) | (
        False if described is None else described
    )
    if field.covariates is not None:
        known = known | ~np.isnan(field.covariates).all(axis=(0, 2))
    if field.graph.pos is not None:
        known = known & np.isfinite(field.graph.pos).all(axis=1)
    kept |= known & (field.graph.pos is not None or field.graph.num_edges > 0)
    return _keep(field, kept, f"without values ({listed(field.graph.node_id[~kept])})")


def drop_unplaced_nodes(field: Field) -> Field:
    """Leave out the nodes that lack coordinates, if others have them."""
    if field.graph.pos is None:
        return field
    kept = np.isfinite(field.graph.pos).all(axis=1)
    if not kept.any():
        raise ValueError(f"no node of {field.name} has coordinates; give them with --nodes")
    return _keep(field, kept, f"without coordinates ({listed(field.graph.node_id[~kept])})")


def _keep(field: Field, kept: np.ndarray, reason: str) -> Field:
    if kept.all():
        return field
    return replace(
        field.nodes(np.flatnonzero(kept)),
        dropped=(*field.dropped, f"{counted(int((~kept).sum()), 'node')} {reason}"),
    )
