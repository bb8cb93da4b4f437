"""The file of `--priority`."""

from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch.data.tables.readings import read_readings
from dsp_torch.graph import Graph


def read_priority(path: Path, graph: Graph, **text_options: Any) -> np.ndarray:
    """A weight for each node, from a table of node and weight. Nodes that it leaves out weigh 1."""
    try:
        rows = read_readings(path, graph, **text_options).rows
    except (ValueError, OSError) as error:
        raise ValueError(f"--priority takes a CSV of node and weight: {error}") from None
    nodes, given = rows["node"].to_numpy(), rows["value"].to_numpy()
    for bad, fault in (
        (~(given >= 0), "needs a weight of at least 0"),
        (rows["node"].duplicated().to_numpy(), "is listed twice"),
    ):
        if bad.any():
            raise ValueError(f"--priority {path}: node {graph.node_id[nodes[bad.argmax()]]} {fault}")
    weights = np.ones(graph.num_nodes)
    weights[nodes] = given
    return weights
