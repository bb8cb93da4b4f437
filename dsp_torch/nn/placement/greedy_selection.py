"""Start positions by centralised greedy selection."""

import numpy as np
import torch
from torch import Tensor, nn

from dsp_torch._checks import as_tensor, whole_number
from dsp_torch._progress import if_slow
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.resettable import Resettable
from dsp_torch.nn.scorers.scorer import check_scores, interface_of
from dsp_torch.nn.scorers.variable_sum import for_nodes


class GreedySelection(Resettable):
    """Adds sensors one at a time, each at the free node that scores best given the earlier ones.

    With a `SchurScorer` this is the paper's greedy D-optimal selection.

    Args:
        scorer: As for `Rollout`.
        pool: On a graph with more allowed nodes than this, only a fixed random sample of them is scored.
    """

    def __init__(self, scorer: nn.Module, pool: int = 2048) -> None:
        super().__init__()
        self.scorer = scorer
        self.pool = whole_number("pool", pool, 1)

    @torch.no_grad()
    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        """Start positions in the order chosen, `[..., sensors]`."""
        runs, nodes = belief.estimate.shape[:-1], placement.startable.nonzero()[:, 0]
        sample = np.sort(np.random.default_rng(0).permutation(len(nodes))[: max(self.pool, 2 * sensors)])
        nodes = nodes[as_tensor(sample).to(nodes.device)]
        fixed = placement.fixed
        nodes = torch.cat([fixed, nodes[~torch.isin(nodes, fixed)]]).expand(*runs, -1)
        free = torch.ones_like(nodes, dtype=torch.bool)
        chosen: list[Tensor] = []
        scorer = for_nodes(self.scorer, belief, placement.graph.num_nodes)
        rescored = interface_of(scorer).for_selection(scorer, belief, nodes)
        for sensor in if_slow(range(sensors), "Placing sensors"):
            scores = rescored.send(chosen[-1]) if chosen else next(rescored)
            check_scores(self.scorer, scores, free)
            # Infinities become finite, so that a node that is ruled out still beats one that is taken.
            best = scores.nan_to_num().masked_fill(~free, -torch.inf).argmax(-1, True)
            chosen.append(torch.full_like(best, sensor) if sensor < len(fixed) else best)
            free = free.scatter(-1, chosen[-1], False)
        return nodes.gather(-1, torch.cat(chosen, -1))

    def extra_repr(self) -> str:
        return f"pool={self.pool}"
