"""Noticing one-way edges that are about to be made two-way."""

import warnings

import numpy as np


def count_one_way(ends: np.ndarray, weight: np.ndarray | None = None, *, arrows: bool) -> int:
    """How many of the edges `[2, E]` have no way back.

    Without `arrows`, the format does not say that the order of the ends matters. It is then taken to
    matter only if some other edge is listed both ways.
    """
    kept = (ends[0] != ends[1]) & (True if weight is None else weight > 0)
    source, target = ends[:, kept].astype(np.int64)
    size = int(ends.max(initial=0)) + 1
    keys = np.unique(source * size + target)
    count = int((~np.isin(keys % size * size + keys // size, keys)).sum())
    return count if arrows or count < len(keys) else 0


def warn_two_way(count: int, source: str, *, flags: bool = False) -> None:
    """Say that `count` edges lose their direction, if any do. `flags` adds the command line's words."""
    if count:
        keep, accept = (" (--directed)", " (--no-directed)") if flags else ("", "")
        warnings.warn(
            f"{source}: {count:,} one-way {'edge was' if count == 1 else 'edges were'} made two-way; "
            f"give directed=True{keep} to keep directions, or directed=False{accept} to accept this",
            stacklevel=4,
        )
