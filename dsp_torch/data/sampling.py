"""A random subset of a field's nodes."""

from dataclasses import replace

import numpy as np

from dsp_torch._checks import whole_number
from dsp_torch.data.field import Field
from dsp_torch.graph import Graph


def sample_nodes(field: Field, nodes: int, neighbours: int = 6, seed: int = 0) -> Field:
    """Keep that many nodes, in their order, and join each to its nearest `neighbours` among them."""
    graph = field.graph
    if whole_number("nodes", nodes, 1) > graph.num_nodes:
        raise ValueError(f"nodes={nodes} is more than the {graph.num_nodes} nodes of {field.name}")
    if graph.pos is None:
        raise ValueError(f"nodes={nodes} needs coordinates to join the sample by, but {field.name} has none")
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    kept = np.sort(generator.choice(graph.num_nodes, nodes, replace=False))
    sample = Graph.from_points(
        graph.pos[kept], neighbours, geographic=graph.geographic, node_id=graph.node_id[kept]
    )
    return replace(field, x=field.x[:, kept], graph=sample)
