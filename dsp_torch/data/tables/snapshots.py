"""A column for each node, as snapshots."""

import numpy as np
import pandas as pd

from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.stage.spread import distinct_steps, repeats
from dsp_torch.data.wording import listed
from dsp_torch.graph import Graph


def from_wide(x: np.ndarray, node_id: np.ndarray, time: np.ndarray | None) -> Field:
    """A field without edges, in time order. A row may be repeated, but not contradicted."""
    if (twice := pd.Index(node_id).duplicated()).any():
        raise ValueError(f"more than one column is named {listed(node_id[twice])}")
    nodes = Graph(NO_EDGES, node_id=node_id)
    if time is None:
        return Field(x, nodes)
    step, times = distinct_steps(time)
    first = np.unique(step, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(x)), first):
        if not np.array_equal(x[row], x[first[step[row]]], equal_nan=True):
            if time.dtype.kind == "M":  # The shared stage averages them with `every`, or else refuses.
                order = step.argsort(kind="stable")
                return Field(x[order], nodes, times[step[order]])
            raise ValueError(
                f"the time {time[row]} has two rows with different values; keep one, add the UTC offset "
                "if clocks went back, or give --layout long if rows are time, node, value"
            )
    return Field(x[first], nodes, times, dropped=repeats(len(x) - len(first)))
