"""A score that suits any belief."""

from torch import Tensor

from dsp_torch.nn.interfaces import Belief, Candidates
from dsp_torch.nn.scorers.scorer import Scorer


class UncertaintyScorer(Scorer):
    """The estimate's variance at each candidate. Where a belief has none, sensors stay as they are."""

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        if (std := belief.std) is None:
            return (candidates.hops == 0).to(belief.estimate)
        return std.gather(-1, candidates.nodes) ** 2
