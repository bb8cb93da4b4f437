"""The paper's reconstruction: the field is a combination of a dictionary's atoms."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import (
    at_least_single,
    full_precision,
    left_singular_vectors,
    precise,
    rows_at,
    times,
    vanishing_ridge,
)
from dsp_torch.graph.gaps import fill_history
from dsp_torch.nn.dictionaries.online_dictionary import is_basis_invariant
from dsp_torch.nn.functional import subspace_coefficients
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.readings import Readings, refuse_noise_std, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

# The initial ridge keeps the paper's result. A useful one may be far larger, so its log is scaled up.
_INITIAL_RIDGE, _LOG_RIDGE_SCALE = 1e-8, 4


@dataclass(frozen=True)
class SubspaceBelief(Belief):
    """The paper's matrices, as coordinates in the basis U of the first window, or on nodes if there is no U.

    Attributes:
        basis: U, `[..., N, D]`, or `None`.
        sensed_basis: GU, or on nodes GA.
        atoms: UᵀA `[..., D, D]`, or A `[..., N, D]`.
        codes: The paper's D, `[..., D, D]`.
        window: UᵀX `[..., D, D]`, or X `[..., N, D]`, oldest snapshot first.
        first: Whether no step has been taken.
        sensing: On nodes, the model's G, which has to filter each step's new atoms. A state file
            leaves it out, and `Rollout` puts it back.
    """

    basis: Tensor | None
    sensed_basis: Tensor
    atoms: Tensor
    codes: Tensor
    window: Tensor
    first: bool
    sensing: ChebFilter | None = field(default=None, metadata={"saved": False})

    def atoms_at(self, nodes: Tensor) -> Tensor:
        rows = precise(rows_at(self.sensed_basis, nodes))
        return rows if self.basis is None else rows @ self.atoms

    def noise_at(self, nodes: Tensor) -> Tensor:
        energy = self.atoms.square().sum((-2, -1)) / self.estimate.shape[-1]
        return vanishing_ridge(energy)[..., None].expand(nodes.shape)


def with_sensing(belief: Belief, sensing: ChebFilter) -> Belief:
    """The belief, with `sensing` set in every `SubspaceBelief` inside it that works on nodes.

    A belief from a file has no filter, and one from a copy of the model has the copy's.
    """
    changes: dict[str, Any] = {
        name: bound
        for name, part in getattr(belief, "__dict__", {}).items()
        if isinstance(part, Belief) and (bound := with_sensing(part, sensing)) is not part
    }
    if isinstance(belief, SubspaceBelief) and belief.basis is None and belief.sensing is not sensing:
        changes["sensing"] = sensing
    return replace(belief, **changes) if changes else belief


class SubspaceEstimator(Estimator[SubspaceBelief]):
    """x̃ = A (SᵀA)⁺ c for readings c, where Sᵀ holds the sensors' rows of G.

    The first atoms are the left singular vectors U of the last `window` history snapshots. Estimates
    lie in the atoms' span, so only a dictionary that works on nodes can take them out of the span of U.
    One that merely mixes atoms and estimates runs on D × D coordinates in U, and writing the estimate is
    then the only work of a step that grows with N.

    Args:
        dictionary: Updates the atoms before each reading: `(atoms, codes, window, first)` → `(atoms, codes)`,
            like `OnlineDictionary`, in float64. `None` keeps the first atoms.
        window: D, the number of snapshots that the dictionary learns from.
        learnable: Whether to train weights on the first atoms (a power of their singular values, and a
            factor for each) and a ridge in place of the pseudoinverse. They start near the paper's.
        on_nodes: Whether the dictionary gets atoms and a window with a row for each node, in place of
            coordinates. By default it does, unless its own class sets `basis_invariant = True`, as
            `OnlineDictionary` and `SVDDictionary` do. A subclass does not inherit that.
    """

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        window: int = 20,
        learnable: bool = False,
        on_nodes: bool | None = None,
    ) -> None:
        super().__init__()
        if on_nodes not in (None, True, False):
            raise ValueError(f"on_nodes must be True, False or None, got {on_nodes!r}")
        self.dictionary = dictionary
        self.on_nodes = on_nodes
        self.window = whole_number("window", window, 1)
        self.learnable = learnable
        if learnable:
            self.atom_power = nn.Parameter(torch.zeros(()))
            self.log_atom_weights = nn.Parameter(torch.zeros(window))
            self.log_ridge = nn.Parameter(torch.zeros(()))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.learnable:
            for parameter in (self.atom_power, self.log_atom_weights, self.log_ridge):
                nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        settings = f"window={self.window}, learnable={self.learnable}, on_nodes={self._runs_on_nodes()}"
        if not self.learnable:
            return settings
        ridge = self._relative_ridge().item()
        return f"{settings}, atom_power={self.atom_power.item():.4g}, relative_ridge={ridge:.4g}"

    @full_precision
    def start(self, history: Tensor, sensing: ChebFilter) -> SubspaceBelief:
        if history.shape[-2] < self.window:
            raise ValueError(
                f"the history has {history.shape[-2]} snapshots, fewer than window={self.window}"
            )
        history = at_least_single(history)
        snapshots = fill_history(history, sensing.graph)[..., -self.window :, :].mT
        rounding = max(torch.finfo(history.dtype).eps, 1e-13)
        basis, singular_values = left_singular_vectors(snapshots, rounding)
        window, atoms = basis.mT @ precise(snapshots), torch.diag_embed(self._atom_weights(singular_values))
        estimate, codes = snapshots[..., -1].clone(), torch.ones_like(window)
        if self._runs_on_nodes():
            atoms, window = basis @ atoms, precise(snapshots).clone()
            return SubspaceBelief(estimate, None, sensing(atoms.mT).mT, atoms, codes, window, True, sensing)
        # Stored atom by atom, which halves the time that writing an estimate takes.
        basis = basis.mT.to(history.dtype).contiguous().mT
        return SubspaceBelief(estimate, basis, sensing(basis.mT).mT, atoms, codes, window, True)

    @takes_readings
    @full_precision
    def forward(self, belief: SubspaceBelief, readings: Readings) -> SubspaceBelief:
        refuse_noise_std(self, readings)
        if self.dictionary is not None:
            atoms, codes = self.dictionary(belief.atoms, belief.codes, belief.window, belief.first)
            if atoms.shape[:-1] != belief.window.shape[:-1]:
                wanted = ", ".join(map(str, belief.window.shape[:-1]))
                raise ValueError(
                    f"the dictionary must return atoms of shape [{wanted}, D], got {list(atoms.shape)}"
                )
            belief = replace(belief, atoms=precise(atoms), codes=precise(codes))
            if belief.basis is None:
                if belief.sensing is None:
                    raise ValueError("a belief from a file has no sensing filter; step it with its Rollout")
                belief = replace(belief, sensed_basis=belief.sensing(belief.atoms.mT).mT)

        values, observed = precise(readings.values), ~readings.values.isnan()
        sensed = belief.atoms_at(readings.nodes) * observed[..., None]
        # On nodes GA is rounded to the filter's precision, which makes dependent atoms look independent.
        rounding = max(belief.atoms.shape[-1], 8) * torch.finfo(belief.sensed_basis.dtype).eps
        cutoff = rounding if belief.basis is None else None
        weights = subspace_coefficients(sensed, values, self._ridge(sensed), cutoff)
        # With no reading at all the formula gives a field of zeros; the last estimate is the better guess.
        latest = times(belief.atoms, weights).where(observed.any(-1, keepdim=True), belief.window[..., -1])
        window = torch.cat([belief.window[..., 1:], latest[..., None]], dim=-1)
        if belief.basis is None:
            estimate = latest.to(belief.sensed_basis.dtype)
        else:
            estimate = times(belief.basis, latest.to(belief.basis.dtype))
        return replace(belief, estimate=estimate, window=window, first=False)

    def _runs_on_nodes(self) -> bool:
        if self.on_nodes is not None:
            return self.on_nodes
        return self.dictionary is not None and not is_basis_invariant(self.dictionary)

    def _atom_weights(self, singular_values: Tensor) -> Tensor:
        kept = singular_values > 0
        if not self.learnable:
            return kept.to(singular_values.dtype)
        log_share = (singular_values / singular_values[..., :1]).where(kept, 1).log()
        return kept * (self.atom_power * log_share + self.log_atom_weights[: kept.shape[-1]]).exp()

    def _ridge(self, sensed: Tensor) -> Tensor | None:
        """λ `[..., 1, 1]`, in proportion to the mean of the diagonal of BᵀB for B = SᵀA."""
        if not self.learnable:
            return None
        energy = (sensed.mT @ sensed).diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        return self._relative_ridge() * energy + vanishing_ridge(energy)

    def _relative_ridge(self) -> Tensor:
        log_ridge = at_least_single(self.log_ridge)  # In float16 the ridge's gradient overflows.
        return _INITIAL_RIDGE * (_LOG_RIDGE_SCALE * log_ridge).exp()
