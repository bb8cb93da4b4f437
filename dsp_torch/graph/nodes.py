"""Checks what a `Graph` is told of its nodes: their ids, and the graphs of a batch."""

from collections import Counter
from typing import Any

import numpy as np
from torch import Tensor

from dsp_torch._checks import as_tensor


def checked_batch(batch: Any, num_nodes: int) -> Tensor | None:
    """`None` for a batch of one graph."""
    graphs = as_tensor(batch)
    if graphs.shape != (num_nodes,) or graphs.is_floating_point():
        raise ValueError(f"batch must hold a whole number for each of the {num_nodes} nodes")
    return graphs.long() if graphs.min() < graphs.max() else None


def checked_ids(node_id: Any, num_nodes: int) -> np.ndarray:
    if node_id is None:
        return np.arange(num_nodes)
    names = node_id.tolist() if hasattr(node_id, "tolist") else list(node_id)
    if len(names) != num_nodes:
        raise ValueError(f"node_id has {len(names)} entries for {num_nodes} nodes")
    if len(set(names)) < num_nodes:
        raise ValueError(f"node_id holds {Counter(names).most_common(1)[0][0]!r} more than once")
    # NumPy would turn mixed labels into strings, and tuples into rows.
    if len({type(name) for name in names}) == 1 and np.ndim(names[0]) == 0:
        return np.array(names)
    return np.fromiter(names, dtype=object)
