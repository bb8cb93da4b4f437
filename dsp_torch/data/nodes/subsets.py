"""Keeping some of a field's nodes: those in a region, or those that have values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsp_torch._wording import counted, listed
from dsp_torch.data.field import Field
from dsp_torch.data.nodes.region import check_region, inside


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
