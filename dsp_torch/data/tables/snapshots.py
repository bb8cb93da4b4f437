"""Wide and long columns as snapshots of named nodes."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.limits import check_values
from dsp_torch.data.wording import counted, listed
from dsp_torch.graph import Graph


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A field that has no graph yet.

    Attributes:
        x: `[T, N]`, with NaN for a gap.
        node_id: `[N]`.
        time: `[T]`, if known.
        dropped: As for `Field`.
        ordered: Whether the source gave the nodes an order, as columns do and a long table's rows do not.
    """

    x: np.ndarray
    node_id: np.ndarray
    time: np.ndarray | None = None
    dropped: tuple[str, ...] = ()
    ordered: bool = True

    def as_field(self, name: str) -> Field:
        """The field, on a graph that has no edges yet."""
        return Field(self.x, Graph(NO_EDGES, node_id=self.node_id), self.time, name, dropped=self.dropped)


def from_wide(x: np.ndarray, node_id: np.ndarray, time: np.ndarray | None) -> Snapshots:
    """Put the rows in time order. A row may be repeated, but not contradicted."""
    if (twice := pd.Index(node_id).duplicated()).any():
        raise ValueError(f"more than one column is named {listed(node_id[twice])}")
    if time is None:
        return Snapshots(x, node_id)
    step, times = _steps(time)
    first = np.unique(step, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(x)), first):
        if not np.array_equal(x[row], x[first[step[row]]], equal_nan=True):
            raise ValueError(
                f"the time {time[row]} has two rows with different values; keep one, add the UTC offset "
                "if clocks went back, or give --layout long if rows are time, node, value"
            )
    return Snapshots(x[first], node_id, times, _repeats(len(x) - len(first)))


def from_long(time: np.ndarray, node: np.ndarray, value: np.ndarray) -> Snapshots:
    """Spread rows of time, node and value into snapshots. Nodes keep the order in which they first appear."""
    step, times = _steps(time)
    column, node_id = pd.factorize(node)
    check_values(len(times), len(node_id))
    x = np.full((len(times), len(node_id)), np.nan)
    seen = ~np.isnan(value)
    x[step[seen], column[seen]] = value[seen]
    if (clash := seen & (x[step, column] != value)).any():
        row = clash.argmax()
        raise ValueError(
            f"node {str(node[row])!r} has two values at time {time[row]}, "
            f"{value[row]:g} and {x[step[row], column[row]]:g}; keep one"
        )
    return Snapshots(x, node_id, times, _repeats(int(seen.sum() - (~np.isnan(x)).sum())), ordered=False)


def _steps(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's snapshot, and the snapshots' times."""
    if time.dtype.kind in "Miuf":
        return np.unique(time, return_inverse=True)[::-1]
    warnings.warn(
        f"times such as {str(time[0])!r} are not dates or numbers, so they keep their order", stacklevel=2
    )
    step, labels = pd.factorize(time)
    return step, np.array(labels, dtype=str)


def _repeats(count: int) -> tuple[str, ...]:
    return (counted(count, "repeated row"),) if count else ()
