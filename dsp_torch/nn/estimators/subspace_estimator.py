"""The paper's reconstruction: the field is a combination of a dictionary's atoms."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import (
    at_least_single,
    full_precision,
    identity_like,
    left_singular_vectors,
    precise,
    rows_at,
    times,
    vanishing_ridge,
)
from dsp_torch.graph.gaps import fill_history
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

# The useful ridge may be many decades above one that leaves the paper's result alone, hence the pace.
_FIRST_RIDGE, _RIDGE_PACE = 1e-8, 4


@dataclass(frozen=True)
class SubspaceBelief(Belief):
    """The paper's matrices, as coordinates in the basis U of the first window.

    Attributes:
        basis: U, `[..., N, D]`.
        sensed_basis: GU.
        atoms: UᵀA, `[..., D, D]`.
        codes: The paper's D, `[..., D, D]`.
        window: UᵀX, `[..., D, D]`, oldest snapshot first.
        first: Whether no step has been taken.
    """

    basis: Tensor
    sensed_basis: Tensor
    atoms: Tensor
    codes: Tensor
    window: Tensor
    first: bool

    def atoms_at(self, nodes: Tensor) -> Tensor:
        return precise(rows_at(self.sensed_basis, nodes)) @ self.atoms

    def noise_at(self, nodes: Tensor) -> Tensor:
        energy = self.atoms.square().sum((-2, -1)) / self.basis.shape[-2]
        return vanishing_ridge(energy)[..., None].expand(nodes.shape)


class SubspaceEstimator(Estimator[SubspaceBelief]):
    """x̃ = A (SᵀA)⁺ c for readings c, where Sᵀ holds the sensors' rows of G.

    The first atoms are the left singular vectors U of the last `window` history snapshots. Estimates
    lie in their span and the dictionary only mixes them, so the recurrence runs on D × D coordinates,
    and writing the estimate is the only work of a step that grows with N.

    Args:
        dictionary: Renews the atoms before each reading, called like `OnlineDictionary`.
            `None` keeps the first atoms.
        window: D, the number of snapshots that the dictionary learns from.
        learnable: Whether to train weights on the first atoms (a power of their singular values, and a
            factor for each) and a ridge in place of the pseudoinverse. They start next to the paper's.
    """

    def __init__(
        self, dictionary: nn.Module | None = None, window: int = 20, learnable: bool = False
    ) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.window = whole_number("window", window, 1)
        self.learnable = learnable
        if learnable:
            self.atom_power = nn.Parameter(torch.zeros(()))
            self.log_atom_weights = nn.Parameter(torch.zeros(window))
            self.log_ridge = nn.Parameter(torch.zeros(()))

    @full_precision
    def start(self, history: Tensor, sensing: ChebFilter) -> SubspaceBelief:
        if history.shape[-2] < self.window:
            raise ValueError(
                f"the history has {history.shape[-2]} snapshots, fewer than window={self.window}"
            )
        history = at_least_single(history)
        snapshots = fill_history(history, sensing.graph)[..., -self.window :, :].mT
        rounding = max(torch.finfo(history.dtype).eps, 1e-13)
        basis, strengths = left_singular_vectors(snapshots, rounding)
        window = basis.mT @ precise(snapshots)
        # Stored atom by atom, which halves the time that writing an estimate takes.
        basis = basis.mT.to(history.dtype).contiguous().mT
        return SubspaceBelief(
            estimate=snapshots[..., -1].clone(),
            basis=basis,
            sensed_basis=sensing(basis.mT).mT,
            atoms=torch.diag_embed(self._atom_weights(strengths)),
            codes=torch.ones_like(window),
            window=window,
            first=True,
        )

    @full_precision
    def forward(self, belief: SubspaceBelief, positions: Tensor, readings: Tensor) -> SubspaceBelief:
        if self.dictionary is not None:
            atoms, codes = self.dictionary(belief.atoms, belief.codes, belief.window, belief.first)
            belief = replace(belief, atoms=atoms, codes=codes)

        heard = ~readings.isnan()
        sensed = belief.atoms_at(positions) * heard[..., None]
        weights = self._solve(sensed, precise(readings.nan_to_num()))
        # With no reading at all the formula gives a field of zeros; the last estimate is the better guess.
        latest = torch.where(
            heard.any(-1, keepdim=True), times(belief.atoms, weights), belief.window[..., -1]
        )
        return replace(
            belief,
            estimate=times(belief.basis, latest.to(belief.basis.dtype)),
            window=torch.cat([belief.window[..., 1:], latest[..., None]], dim=-1),
            first=False,
        )

    def _atom_weights(self, strengths: Tensor) -> Tensor:
        kept = strengths > 0
        if not self.learnable:
            return kept.to(strengths.dtype)
        log_share = (strengths / strengths[..., :1]).where(kept, 1).log()
        return kept * (self.atom_power * log_share + self.log_atom_weights[: kept.shape[-1]]).exp()

    def _solve(self, sensed: Tensor, readings: Tensor) -> Tensor:
        if not self.learnable:
            return times(torch.linalg.pinv(sensed), readings)
        gram = sensed.mT @ sensed
        energy = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        log_ridge = at_least_single(self.log_ridge)  # In float16 the ridge's gradient overflows.
        ridge = _FIRST_RIDGE * (_RIDGE_PACE * log_ridge).exp() * energy + vanishing_ridge(energy)
        return torch.linalg.solve(gram + ridge * identity_like(gram), sensed.mT @ readings[..., None])[..., 0]
