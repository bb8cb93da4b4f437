"""The score of a route under a scorer of single nodes."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch.graph.routes import Route

_LARGEST = 1e30  # Stands in for ∞, so that sums and differences stay finite.


class RouteSum:
    """Σ score(n) over the distinct nodes n that a route reads, for one sensor.

    Args:
        nodes: Those in its reach, its own first.
        scores: One for each, `[M]`.
        en_route: Whether it reads every node passed, or only the last.
        read: Nodes that other sensors will read. They add nothing more, but a negative score still counts.
    """

    def __init__(self, nodes: list[int], scores: Tensor, en_route: bool, read: set[int]) -> None:
        self._slot, self._here, self._en_route = {n: slot for slot, n in enumerate(nodes)}, nodes[0], en_route
        scores = scores.cpu().double().clamp(-_LARGEST, _LARGEST)
        if read:
            scores = scores.where(torch.tensor([node not in read for node in nodes]), scores.clamp_max(0))
        self._scores = torch.cat([scores, scores.new_zeros(1)])  # Padding points at the last.

    def __call__(self, routes: list[Route]) -> np.ndarray:
        return self._scores.detach().numpy()[self._slots(routes)].sum(-1)

    def differentiable(self, routes: list[Route]) -> Tensor:
        return self._scores[torch.from_numpy(self._slots(routes))].sum(-1)

    def _slots(self, routes: list[Route]) -> np.ndarray:
        if not self._en_route:
            return np.array([self._slot.get(route[-1] if route else self._here, -1) for route in routes])[
                :, None
            ]
        # Sorted, so that routes over the same nodes tie exactly.
        sets = [sorted({self._slot.get(node, -1) for node in route or [self._here]}) for route in routes]
        longest = max(map(len, sets))
        return np.array([each + [-1] * (longest - len(each)) for each in sets])
