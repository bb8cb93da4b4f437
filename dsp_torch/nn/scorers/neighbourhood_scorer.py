"""A score for estimators that give a variance at each node, but no covariances."""

import torch
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.graph.operators import random_walk
from dsp_torch.nn.interfaces import Belief, Candidates, TurnScores
from dsp_torch.nn.scorers.scorer import Scorer
from dsp_torch.statespace.geometry import Geometry

_HOPS, _RADIUS, _DISCOUNT = 2, 2.0, 0.9


class NeighbourhoodScorer(Scorer):
    """The mean variance around a node, discounted for what the other sensors will read there.

    The score is (P²v)(y) · Πⱼ (1 − 0.9 exp(−‖y − qⱼ‖² / 2r²)), for a random walk P, the belief's variances v,
    the other sensors' places qⱼ, and r = 2 edge lengths. Of several variables, each one's v is relative to
    its mean, so that their units do not matter.

    Args:
        graph: Gives the edges and the places.
    """

    places: Tensor

    def __init__(self, graph: Graph) -> None:
        from dsp_torch.nn.networks.graph_operator import GraphOperator  # PyG is slow to load.

        super().__init__()
        self.graph, geometry = graph, Geometry(graph, torch.empty(0, dtype=torch.float32, device="cpu"))
        self.walk = GraphOperator(random_walk(graph))
        self.register_buffer("places", geometry.places.detach() / geometry.spacing, persistent=False)

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        return NeighbourhoodScorer.for_turns(self, belief, candidates, candidates.valid)(positions, 0)

    def for_turns(self, belief: Belief, candidates: Candidates, due: Tensor) -> TurnScores:
        if (std := belief.std) is None:
            raise ValueError(
                f"NeighbourhoodScorer needs a belief with a std, which {type(belief).__name__} lacks"
            )
        variance = std.square().unflatten(-1, (self.graph.num_nodes, -1))
        if (variables := variance.shape[-1]) > 1:
            variance = variance / variance.mean(-2, keepdim=True)
        variance = (
            self.walk(variance.movedim(-2, 0), _HOPS).movedim(0, -2).flatten(-2).gather(-1, candidates.nodes)
        )
        places, own = self.places[candidates.nodes // variables], candidates.sensor[..., None]

        def scores(positions: Tensor, turn: int) -> Tensor:
            distance = torch.cdist(
                places, self.places[positions // variables], compute_mode="donot_use_mm_for_euclid_dist"
            )
            overlap = (distance.square_() / (-2 * _RADIUS**2)).clamp_min_(-20).exp_().scatter_(-1, own, 0)
            return variance * (1 - _DISCOUNT * overlap).prod(-1)

        return scores
