"""A random subset of a field's nodes."""

from dataclasses import replace

import numpy as np
import scipy

from dsp_torch._checks import whole_number
from dsp_torch._wording import counted
from dsp_torch.data.field import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.graph import Graph

_DISTANCES_AT_ONCE = 2**22


def sample_nodes(field: Field, num_nodes: int, neighbours: int = 6, seed: int = 0) -> Field:
    """Keep that many nodes, in their order, and join each to its nearest `neighbours` among them.

    On a grid, the edges keep off land. Where edges have directions or lengths, each new edge stands for
    the shortest way along the old ones, and is left out if there is none.
    """
    graph = field.graph
    if whole_number("num_nodes", num_nodes, 1) > graph.num_nodes:
        raise ValueError(f"num_nodes={num_nodes} is more than the {graph.num_nodes} nodes of {field.name}")
    if graph.pos is None:
        raise ValueError(
            f"num_nodes={num_nodes} needs coordinates to join the sample by, but {field.name} has none"
        )
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    kept = np.sort(generator.choice(graph.num_nodes, num_nodes, replace=False))
    left_out = graph.num_nodes - num_nodes
    note = (f"{counted(left_out, 'node')} outside the sample",) if left_out else ()
    return replace(join_nodes(field, kept, neighbours), dropped=field.dropped + note)


def join_nodes(field: Field, kept: np.ndarray, neighbours: int) -> Field:
    """These nodes, given in ascending order, with new edges to their nearest neighbours."""
    old = field.graph
    ids = old.node_id[kept]
    if isinstance(field, GriddedField):
        graph = field.grid.graph(field.cells[kept], neighbours, ids)
    else:
        assert old.pos is not None
        graph = Graph.from_points(old.pos[kept], neighbours, geographic=old.geographic, node_id=ids)
    if old.num_edges and (old.directed or old.has_lengths):
        graph = _along_old_edges(graph, old, kept)
    field = field if len(kept) == old.num_nodes else field.nodes(kept)
    return replace(field, graph=graph.with_covariates(field.graph.covariates))


def _along_old_edges(graph: Graph, old: Graph, kept: np.ndarray) -> Graph:
    """`graph`, whose nodes are `kept` of `old`, with each edge as long as the shortest way in `old`."""
    ends = graph.edge_index.numpy()
    source, target = kept[ends]
    length = np.full(len(source), np.inf)
    batch = max(1, _DISTANCES_AT_ONCE // old.num_nodes)
    # Most neighbours are near, so few searches have to cover the whole graph.
    near = 10 * old.arcs.data.mean() * np.sqrt(old.num_nodes / len(kept))
    for limit in (near, np.inf):
        pending = np.unique(source[np.isinf(length)])
        for first in range(0, len(pending), batch):
            starts = pending[first : first + batch]
            rows = np.isin(source, starts)
            found = scipy.sparse.csgraph.dijkstra(old.arcs, indices=starts, limit=limit)
            length[rows] = found[starts.searchsorted(source[rows]), target[rows]]
    reached = np.isfinite(length)
    return Graph(
        ends[:, reached],
        graph.edge_weight.numpy()[reached],
        pos=graph.pos,
        node_id=graph.node_id,
        geographic=graph.geographic,
        directed=old.directed,
        edge_length=length[reached],
    )
