"""The baseline that moves at random."""

import torch
from torch import Tensor

from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.scorers.atom_scorer import AtomScorer


class RandomScorer(AtomScorer):
    """Uniform scores in [0, 1), so that a sensor takes each legal move, staying included, equally often.

    It is called like `SchurScorer`, on any belief. Like `Dropout`, it draws from torch's generator, so
    `torch.manual_seed` repeats a run. It has no seed of its own, because a module keeps nothing between
    steps: one that was saved and loaded at every step would draw the same scores each time.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        return torch.rand(nodes.shape, dtype=belief.estimate.dtype, device=nodes.device)
