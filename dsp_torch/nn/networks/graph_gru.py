"""A GRU at each node, with messages between nodes."""

import torch
from torch import Tensor, nn

from dsp_torch.nn.resettable import Resettable

KINDS_OF_EDGE = 2


class GraphGRU(Resettable):
    """h ← GRU([u, A₁m, A₂m], h), where u = relu(Wx) and m = V[u, h].

    A₁ averages over the graph's edges, and A₂ over the nodes whose histories are most correlated.

    Args:
        features: The size of x.
        width: The size of h.
    """

    def __init__(self, features: int, width: int) -> None:
        from torch_geometric.nn import SimpleConv  # It is slow to load.

        super().__init__()
        message = max(1, width // 2)
        self.encode = nn.Sequential(nn.Linear(features, width), nn.ReLU())
        self.message = nn.Linear(2 * width, KINDS_OF_EDGE * message)
        self.propagate = SimpleConv()
        self.gru = nn.GRUCell(width + KINDS_OF_EDGE * message, width)

    def extra_repr(self) -> str:
        return f"features={self.encode[0].in_features}, width={self.gru.hidden_size}"

    def forward(self, x: Tensor, memory: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        """The next h `[..., N, width]`, from each node's neighbours and their weights, `[..., N, 2, J]`."""
        own, before = self.encode(x).flatten(0, -2), memory.flatten(0, -2)
        messages = self.message(torch.cat([own, before], -1)).view(KINDS_OF_EDGE * len(own), -1)
        # PyG's way to batch: runs and kinds of edge side by side, as one graph with no edges between them.
        target = torch.arange(len(messages), device=x.device).view(*neighbours.shape[:-1], 1)
        node = target // KINDS_OF_EDGE % x.shape[-2]
        source = target + KINDS_OF_EDGE * (neighbours - node)
        edge_index = torch.stack(torch.broadcast_tensors(source, target)).flatten(1)
        received = self.propagate(messages, edge_index, weights.flatten().to(messages)).view(len(own), -1)
        return self.gru(torch.cat([own, received], -1), before).view(memory.shape)
