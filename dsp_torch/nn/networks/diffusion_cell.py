"""A recurrent cell whose messages travel several hops and know their direction."""

import torch
from torch import Tensor, nn

from dsp_torch.graph import Graph
from dsp_torch.graph.operators import derivatives, random_walk
from dsp_torch.nn.networks.feature_inputs import FeatureInputs
from dsp_torch.nn.resettable import Resettable
from dsp_torch.statespace.geometry import Geometry

_MESSAGE, _NEAR_HOPS, _FAR_HOPS = 8, 2, 8
# A source at one node is diluted by about these factors on its way near, and from there far.
_NEAR_DILUTION, _FAR_DILUTION = 6, 5


class DiffusionCell(Resettable):
    """h ← (1 − g) h + g tanh(u) at each node, where the gate g and the update u come from one hidden layer.

    That layer sees the node's own inputs and state, the mean state of all nodes, and messages m = Wh. The
    messages and the sources are diffused over 2 and over 8 steps of a random walk. The nearer ones are also
    differentiated along both axes of the map, and along a velocity v = W′h that the node predicts, which
    lets the state move like an advected field. Without coordinates, the axes come from the graph's distances.

    Tensors have their nodes first, `[N, ..., C]`, so that one sparse product serves a whole batch.

    Args:
        graph: Gives the edges. Only the weights of its covariates and edge features depend on it.
        features: The number of inputs at each node.
        sources: The number of further inputs that are 0 except at a few nodes, and are diffused.
        width: The size of h.
        covariates: The number of those that change in time; see `FeatureInputs`.
    """

    def __init__(self, graph: Graph, features: int, sources: int, width: int, covariates: int = 0) -> None:
        from dsp_torch.nn.networks.graph_operator import GraphOperator  # PyG is slow to load.

        super().__init__()
        places = Geometry(graph, torch.empty(0, dtype=torch.float64, device="cpu")).places[:, :2].numpy()
        self.walk = GraphOperator(random_walk(graph))
        self.derivatives = nn.ModuleList(map(GraphOperator, derivatives(graph, places)))
        self.message = nn.Linear(width, 2 * _MESSAGE + 2)
        self.hidden = nn.Linear(width + features + 5 * (sources + _MESSAGE), 2 * width)
        self.pooled = nn.Linear(width, 2 * width, bias=False)
        self.update = nn.Linear(2 * width, 2 * width)
        self.feature_inputs = FeatureInputs(graph, covariates, sources + _MESSAGE, 2 * width)

    def forward(
        self, features: Tensor, sources: Tensor, state: Tensor, covariates: Tensor | None = None
    ) -> Tensor:
        """The next state."""
        count = sources.shape[-1]
        for_near, for_far, velocity = self.message(state).split([_MESSAGE, _MESSAGE, 2], -1)
        near = self.walk(torch.cat([_NEAR_DILUTION * sources, for_near], -1), _NEAR_HOPS)
        far = self.walk(torch.cat([_FAR_DILUTION * near[..., :count], for_far], -1), _FAR_HOPS)
        east, north = (derivative(near) for derivative in self.derivatives)
        advection = torch.addcmul(velocity[..., :1] * east, velocity[..., 1:], north)[..., count:]

        inputs = torch.cat([state, features, sources, near, far, east, north, advection], -1)
        shift = self.pooled(state.mean(0)) + self.feature_inputs(covariates, sources, for_near)
        hidden = nn.functional.silu(self.hidden(inputs) + shift)
        gate, update = self.update(hidden).to(state.dtype).chunk(2, -1)
        return state.lerp(update.tanh(), (gate - 1).sigmoid())  # The gate starts mostly closed.
