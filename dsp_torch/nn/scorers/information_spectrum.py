"""The eigenvalues of the information matrix after each move, for A- and E-optimal design."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dsp_torch._linalg import full_precision, precise, vanishing_ridge
from dsp_torch.nn.interfaces import Belief

_NUMBERS_PER_BLOCK = 2**22  # Each candidate has a K × D matrix, so they are taken a block at a time.


class Spectrum(NamedTuple):
    """Of F = Σₖ (r / rₖ) νₖνₖᵀ, summed over the sensors after a move. Sensor k has noise variance rₖ.

    Coefficients with a standard normal prior then have the posterior covariance r (F + rI)⁻¹.

    Attributes:
        values: The eigenvalues λ₁ ≥ λ₂ ≥ … of F for each candidate, `[..., M, P]`.
        rank: m, how many of them the move can make positive, `[..., M, 1]`. It is the rank of the other
            sensors' vectors plus one, but no more than the rank of the sensors' and candidates' together.
            The rest are 0 wherever the sensor goes, and would only hide the differences between nodes.
        noise: r, the sensors' mean noise variance, `[..., 1, 1]`.
    """

    values: Tensor
    rank: Tensor
    noise: Tensor


@full_precision
def information_spectrum(belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Spectrum:
    """The spectrum once each of `nodes` `[..., M]` is read in place of sensor `mover`, or beside them all."""
    sensors, candidates = precise(belief.atoms_at(positions)), precise(belief.atoms_at(nodes))
    own, new = (precise(belief.noise_at(each))[..., None] for each in (positions, nodes))
    noise = (own if positions.shape[-1] else new).mean(-2, keepdim=True)
    sensors, candidates = sensors * (noise / own).sqrt(), candidates * (noise / new).sqrt()
    if mover is None:  # One more sensor is a move of one that reads nothing.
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
    return Spectrum(_replaced(sensors, candidates, mover).where(finite, torch.nan), rank[..., None], noise)


def _replaced(sensors: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    """Squared singular values of `sensors` `[..., K, D]` with each of `rows` in its slot, `[..., M, P]`."""
    size = max(1, _NUMBERS_PER_BLOCK // sensors.numel())
    numbers, values = torch.arange(sensors.shape[-2], device=slots.device)[:, None], []
    for row, slot in zip(rows.split(size, -2), slots.split(size, -1), strict=True):
        matrices = torch.where(numbers == slot[..., None, None], row[..., None, :], sensors[..., None, :, :])
        values.append(torch.linalg.svdvals(matrices).square())
    return torch.cat(values, -2)
