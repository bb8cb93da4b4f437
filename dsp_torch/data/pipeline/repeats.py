"""The rule for a node that is read twice at one time: a value may be repeated, but not contradicted."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch._wording import counted
from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.log import on_steps
from dsp_torch.data.times.order import as_moments


class ContradictionError(ValueError):
    """Two values for one node and time."""


def agreed(key: np.ndarray, values: np.ndarray, place: Callable[..., tuple[object, object]]) -> pd.DataFrame:
    """The known values `[M, C]` of each `key` `[M]`. `place` gives the node and time of a row and column."""
    groups = pd.DataFrame(values).groupby(key)
    first = groups.first()
    kept = first.to_numpy()[groups.ngroup().to_numpy()]
    if (clash := np.abs(kept - values) > 0).any():
        row, column = np.unravel_index(clash.argmax(), clash.shape)
        node, time = place(row, column)
        when = re.sub(r"(?<=:\d\d)\.0+$", "", str(time))
        raise ContradictionError(
            f"node {str(node)!r} has two values at time {when}, {values[row, column]:g} and "
            f"{kept[row, column]:g}; keep one, or average them with --every. If clocks went back, add the "
            "UTC offset. If the time is in other columns, name them with --columns time=NAME. "
            "If the rows are time, node and value, give --layout long"
        )
    return first


def one_for_each_time(field: Field, strict: bool = True) -> Field:
    """The snapshots with those of one time merged. Unless `strict`, a contradiction leaves them all."""
    time = field.time
    if time is None or not pd.Index(time).has_duplicates:
        return field
    moments = as_moments(time)
    ordered = time if moments is None else moments
    step = pd.factorize(ordered, sort=moments is not None, use_na_sentinel=False)[0]
    first = np.unique(step, return_index=True)[1]

    def merged(x: np.ndarray) -> np.ndarray:
        ids = field.graph.node_id.repeat(x[0, 0].size)
        found = agreed(step, x.reshape(len(x), -1), lambda row, column: (ids[column], time[row]))
        return found.to_numpy(copy=True).reshape(-1, *x.shape[1:])

    try:
        field = field.rearranged(merged, time=time[first], log=on_steps(field.log, step, len(first)))
    except ContradictionError:
        if strict:
            raise
        return field
    return replace(field, dropped=field.dropped + repeats(len(step) - len(first)))


def repeats(count: int) -> tuple[str, ...]:
    return (counted(count, "repeated row"),) if count else ()
