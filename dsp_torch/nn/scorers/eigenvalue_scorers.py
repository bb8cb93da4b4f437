"""The A- and E-optimal scores, from the eigenvalues of the information matrix after each move."""

import torch
from torch import Tensor, nn

from dsp_torch._linalg import full_precision, precise, vanishing_ridge
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.scorers.atom_scorer import AtomScorer

_NUMBERS_PER_BLOCK = 2**22  # Each candidate has a K × D matrix, so they are taken a block at a time.


class AOptimalScorer(AtomScorer):
    """m / Σᵢ (λᵢ + r)⁻¹ − r: highest where the atoms' coefficients have the least total variance.

    λ₁ … λₘ are the eigenvalues of the information matrix after the move, and r is the noise variance (see
    `information_spectrum`). As r vanishes this is their harmonic mean: for the K sensors' atom vectors B
    it is K / tr (BᵀB)⁻¹ if K ≤ D, else D / tr (BBᵀ)⁻¹. It is never negative, so `move_cost` applies.

    It is called like `SchurScorer`, and takes an SVD of a K × D matrix for each candidate.
    `VarianceScorer` is the tracker's own, which minimises the variance of the field instead.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        values, rank, noise = information_spectrum(belief, positions, nodes, mover)
        # The same number as a weighted mean of the λᵢ, which does not cancel when r is large.
        weights = (torch.arange(values.shape[-1], device=values.device) < rank) / (values + noise)
        return (weights * values).sum(-1) / weights.sum(-1)


class EOptimalScorer(AtomScorer):
    """λₘ: highest where the worst of the directions that the sensors can measure has the least variance.

    λₘ is the smallest eigenvalue of the information matrix that the move can make positive (see
    `information_spectrum`). For the K sensors' atom vectors B it is λmin(BᵀB) if K ≤ D, and λmin(BBᵀ)
    otherwise. It is never negative, so `move_cost` applies.

    It is called like `SchurScorer`, and takes an SVD of a K × D matrix for each candidate.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        values, rank, _ = information_spectrum(belief, positions, nodes, mover)
        return values.gather(-1, rank.clamp_max(values.shape[-1]) - 1)[..., 0]


@full_precision
def information_spectrum(
    belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The spectrum of F = Σₖ (r / rₖ) νₖνₖᵀ after each move, with arguments as for `AtomScorer.criterion`.

    Sensor k has noise variance rₖ. Standard normal coefficients have the posterior covariance r (F + rI)⁻¹.

    Returns:
        The eigenvalues λ₁ ≥ λ₂ ≥ … of F for each candidate, `[..., M, P]`.
        m, how many of them the move can make positive, `[..., M, 1]`. It is the rank of the other
            sensors' vectors plus one, but no more than the rank of the sensors' and candidates' together.
            The rest are 0 wherever the sensor goes, and would only hide the differences between nodes.
        r, the sensors' mean noise variance, `[..., 1, 1]`.
    """
    sensors, candidates = precise(belief.atoms_at(positions)), precise(belief.atoms_at(nodes))
    own, new = (precise(belief.noise_at(each))[..., None] for each in (positions, nodes))
    noise = (own if positions.shape[-1] else new).mean(-2, keepdim=True)
    sensors, candidates = sensors * (noise / own).sqrt(), candidates * (noise / new).sqrt()
    if mover is None:  # Adding a sensor is the same as moving one whose row is zero.
        sensors, mover = nn.functional.pad(sensors, (0, 0, 0, 1)), torch.full_like(nodes, positions.shape[-1])

    # An SVD raises on NaN. Passing it on lets a placement report it, as for any other scorer.
    rows = torch.cat([sensors, candidates], -2).detach()
    finite = rows.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    sensors, candidates, rows = (each.where(finite, 0) for each in (sensors, candidates, rows))

    whole = torch.linalg.svdvals(rows).square()[..., None, :]
    negligible = vanishing_ridge(whole[..., :1])
    each = torch.arange(sensors.shape[-2], device=nodes.device).expand(sensors.shape[:-1])
    others = (_replaced(sensors.detach(), torch.zeros_like(sensors), each) > negligible).sum(-1)
    rank = (others.gather(-1, mover) + 1).minimum((whole > negligible).sum(-1)).clamp_min(1)
    return _replaced(sensors, candidates, mover).where(finite, torch.nan), rank[..., None], noise


def _replaced(sensors: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    """Squared singular values of `sensors` `[..., K, D]` with each of `rows` in its slot, `[..., M, P]`."""
    size = max(1, _NUMBERS_PER_BLOCK // sensors.numel())
    numbers, values = torch.arange(sensors.shape[-2], device=slots.device)[:, None], []
    for row, slot in zip(rows.split(size, -2), slots.split(size, -1), strict=True):
        matrices = torch.where(numbers == slot[..., None, None], row[..., None, :], sensors[..., None, :, :])
        values.append(torch.linalg.svdvals(matrices).square())
    return torch.cat(values, -2)
