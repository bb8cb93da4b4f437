"""Runs any PyG network on a batch of runs."""

import torch
from torch import Tensor, nn

from dsp_torch.graph import Graph
from dsp_torch.nn.networks.node_features import NODE_FEATURES
from dsp_torch.nn.resettable import Resettable


class GraphNetwork(Resettable):
    """Maps node features `[..., N, F]` to one number a node, `[..., N]`, starting from zero.

    The output is multiplied by a learned gate that starts at 0, so an untrained network changes nothing.
    The weights do not depend on the graph and load onto any other.

    Args:
        graph: Gives the edges.
        network: Called as `network(x, edge_index)` on `[nodes, NODE_FEATURES]`; returns `[nodes, 1]` or
            `[nodes]`. A small GraphSAGE by default.
    """

    edge_index: Tensor

    def __init__(self, graph: Graph, network: nn.Module | None = None) -> None:
        from torch_geometric.nn import GraphSAGE  # It is slow to load.

        super().__init__()
        self.network = GraphSAGE(NODE_FEATURES, 16, 2, 1) if network is None else network
        self.is_default = network is None
        self.gate = nn.Parameter(torch.zeros(()))
        self.register_buffer("edge_index", graph.edge_index.cpu(), persistent=False)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.zeros_(self.gate)

    def extra_repr(self) -> str:
        return f"gate={self.gate.item():.4g}"

    def forward(self, features: Tensor) -> Tensor:
        # PyG's way to batch: the runs side by side, as one graph with no edges between them.
        x = features.flatten(0, -2)
        firsts = torch.arange(0, len(x), features.shape[-2], device=x.device)
        output = self.network(x, (self.edge_index[:, None] + firsts[:, None]).flatten(1))
        if output.numel() != len(x):
            raise ValueError(f"the network must return one number a node, got shape {list(output.shape)}")
        return self.gate * output.reshape(features.shape[:-1])
