"""A score that suits any belief."""

import torch
from torch import Tensor

from dsp_torch.nn.interfaces import Belief, Candidates
from dsp_torch.nn.resettable import Resettable


class UncertaintyScorer(Resettable):
    """The estimate's variance at each candidate. Where a belief has none, sensors stay as they are."""

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        std = belief.std
        return (
            (candidates.hops == 0).to(belief.estimate)
            if std is None
            else torch.gather(std, -1, candidates.nodes) ** 2
        )
