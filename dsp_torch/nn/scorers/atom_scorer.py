"""The base of the optimal design scorers, which take a belief or a tensor of atoms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import precise
from dsp_torch.nn.functional import _selected_rows, reading_ridge
from dsp_torch.nn.interfaces import Belief, Candidates
from dsp_torch.nn.scorers.scorer import Scorer


class AtomScorer(Scorer, ABC):
    """Scores a reading at a node, given the sensors' readings. A subclass writes `criterion`."""

    def forward(
        self,
        belief: Belief | Tensor,
        positions: Tensor,
        candidates: Candidates | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The score of each candidate, `[..., M]`, or without candidates of each node, `[..., N]`.

        Args:
            belief: An estimator's belief, or the atoms as the sensors see them, `[..., N, D]`. Readings of
                a tensor have negligible noise, as in the paper.
            positions: The sensors' nodes, `[..., K]`. With a tensor they may be padded with −1.
            candidates: Moves, each scored given all sensors but the one that makes it. Without them, every
                node is scored as the place for one more sensor.
            mask: Which of a tensor's nodes exist, `[..., N]`. The others score −∞.
        """
        if isinstance(belief, Tensor):
            positions = torch.as_tensor(positions, device=belief.device)
            belief = _AtomTable.of(belief, positions, mask)
            positions = positions.expand(*belief.estimate.shape[:-1], -1)
        elif not hasattr(belief, "estimate"):
            raise ValueError(f"{type(self).__name__} takes a belief or a tensor, got {type(belief).__name__}")
        elif mask is not None:
            raise ValueError("mask goes with a tensor of atoms; a belief has no padded nodes")

        runs, count = positions.shape[:-1], belief.estimate.shape[-1]
        if candidates is None:
            nodes, mover = torch.arange(count, device=positions.device).expand(*runs, -1), None
        else:
            nodes, mover = candidates.nodes.expand(*runs, -1), candidates.sensor.expand(*runs, -1)
        scores = self.criterion(belief, positions, nodes, mover).to(belief.estimate.dtype)
        if mask is None:
            return scores
        return scores.where(mask.expand(*runs, -1).gather(-1, nodes), -torch.inf)

    @abstractmethod
    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        """The score of `nodes` `[..., M]`, each read in place of the sensor `mover`, if there is one."""


@dataclass(frozen=True)
class _AtomTable(Belief):
    """A tensor of atoms as a belief. Its estimate gives only the shape and the dtype."""

    atoms: Tensor
    noise: Tensor

    @classmethod
    def of(cls, atoms: Tensor, positions: Tensor, mask: Tensor | None) -> "_AtomTable":
        if atoms.ndim < 2 or not atoms.is_floating_point():
            raise ValueError(f"atoms must be floating point, [..., N, D], got {atoms.dtype} {[*atoms.shape]}")
        if positions.ndim == 0:
            raise ValueError("positions must hold node indices [..., K], got a single number")
        if mask is not None:
            if mask.dtype != torch.bool or mask.shape[-1:] != atoms.shape[-2:-1]:
                raise ValueError(
                    f"mask must be boolean, {[*atoms.shape[:-1]]}, got {mask.dtype} {[*mask.shape]}"
                )
            atoms = atoms.where(mask[..., None], 0)
        runs, exact = torch.broadcast_shapes(atoms.shape[:-2], positions.shape[:-1]), precise(atoms)
        return cls(atoms.new_zeros(()).expand(*runs, atoms.shape[-2]), exact, reading_ridge(exact))

    def atoms_at(self, nodes: Tensor) -> Tensor:
        return _selected_rows(self.atoms, nodes)

    def noise_at(self, nodes: Tensor) -> Tensor:
        return self.noise.expand(nodes.shape)
