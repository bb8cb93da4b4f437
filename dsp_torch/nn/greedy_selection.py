"""Start positions by centralised greedy selection."""

import numpy as np
import torch
from torch import Tensor, nn

from dsp_torch._checks import as_tensor, whole_number
from dsp_torch._progress import if_slow
from dsp_torch.nn.interfaces import Belief, Candidates
from dsp_torch.nn.voronoi_placement import VoronoiPlacement


class GreedySelection(nn.Module):
    """Adds sensors one at a time, each at the free node that scores best given the earlier ones.

    With a `SchurScorer` this is the paper's greedy D-optimal selection.

    Args:
        scorer: As for `Rollout`.
        pool: On a graph with more allowed nodes than this, a fixed random sample of them competes.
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
        free = (~torch.isin(nodes, placement.fixed)).repeat(*runs, 1)
        nodes, positions = nodes.expand_as(free), placement.fixed.repeat(*runs, 1)
        for sensor in if_slow(range(positions.shape[-1], sensors), "Placing sensors"):
            # The newcomer may stand anywhere for now, since scorers leave the moving sensor out.
            candidates = Candidates(nodes, torch.full_like(nodes, sensor), torch.zeros_like(nodes), free)
            scores = self.scorer(belief, torch.cat([positions, nodes[..., :1]], -1), candidates)
            best = scores.nan_to_num(-torch.inf).nan_to_num().masked_fill(~free, -torch.inf).argmax(-1, True)
            positions, free = (
                torch.cat([positions, nodes.gather(-1, best)], -1),
                free.scatter(-1, best, False),
            )
        return positions
