"""Small seeded graphs and fields."""

import networkx as nx
import numpy as np

from dsp_torch import Graph


def point_graph(nodes=40, seed=0):
    return Graph.from_points(np.random.default_rng(seed).random((nodes, 2)), 4)


def ragged_graph(seed, nodes=30):
    """Sparse enough to have several components and isolated nodes."""
    return Graph.from_networkx(nx.gnm_random_graph(nodes, nodes + seed % 20, seed=seed))


def dense(graph):
    weights = np.zeros((graph.num_nodes, graph.num_nodes))
    weights[tuple(graph.edge_index.numpy())] = graph.edge_weight.detach().numpy()
    return weights


def waves(graph, steps, runs=(), seed=0, noise=0.05):
    """Travelling waves over the nodes' coordinates, `[*runs, steps, N]`."""
    rng = np.random.default_rng(seed)
    pos = rng.random((graph.num_nodes, 2)) if graph.pos is None else graph.pos
    time = np.arange(steps)[:, None]
    x = 2 + noise * rng.standard_normal((*runs, steps, graph.num_nodes))
    for _ in range(4):
        phase = rng.uniform(0, 2 * np.pi, (*runs, 1, 1))
        x += np.sin(pos @ rng.normal(0, 4, 2) + rng.uniform(0.1, 0.5) * time + phase)
    return x
