"""The Kalman filter's two moves, predict and condition, on the hidden state of a `Prior`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, precise, times
from dsp_torch.statespace.prior import Prior

_ROWS_PER_BLOCK = 8192


@dataclass(frozen=True)
class Gaussian:
    """The distribution of the hidden state, of size D = 3R + E, at one step.

    Attributes:
        mean: m, `[..., D]`.
        covariance: P, `[..., D, D]`.
        time: The step's number, counted from the start of the history.
    """

    mean: Tensor
    covariance: Tensor
    time: int

    @classmethod
    def stationary(cls, prior: Prior, time: int) -> "Gaussian":
        """What the prior expects at any step when nothing has been read."""
        mean = prior.cycle.new_zeros(*prior.frequency.shape, 3 * prior.rank + prior.transition.shape[-1])
        blocks = [*prior.covariances.unbind(-3), prior.dynamic_covariance]
        return cls(mean, _add_blocks(torch.diag_embed(mean), blocks), time)


class Update(NamedTuple):
    """What M readings did, whitened by S = LLᵀ, their covariance. More than R readings count as R.

    Attributes:
        rows: L⁻¹ times the rows, `[..., M, R]`.
        gain: L⁻¹ C P, `[..., M, D]`, where C maps the hidden state to the readings.
        innovations: L⁻¹ times the readings' departures from their forecast, which should be standard normal.
        log_likelihood: Of the readings given all earlier ones, `[...]`.
    """

    rows: Tensor
    gain: Tensor
    innovations: Tensor
    log_likelihood: Tensor


def predict(state: Gaussian, prior: Prior, time: int, doubt: Tensor | None = None) -> Gaussian:
    """Advance k steps to `time`: m ← Aᵏm and P ← Aᵏ(P − Σ)Aᵏᵀ + Σ, for the stationary covariance Σ.

    The slow part also gains `doubt` `[...]` times the prior's novelty.
    """
    if time == state.time:
        return state
    kept, power = transition(prior, time - state.time)
    parts, each = 3 * prior.rank, kept.repeat_interleave(prior.rank, -1)
    each = torch.cat([each, torch.ones_like(state.mean[..., parts:])], -1)
    covariance = (state.covariance * each[..., None]).mul_(each[..., None, :])
    covariance[..., parts:, parts:] -= prior.dynamic_covariance
    moved = power @ covariance[..., parts:, :].clone()
    covariance[..., parts:, :parts], covariance[..., :parts, parts:] = (
        moved[..., :parts],
        moved[..., :parts].mT,
    )
    moved = moved[..., parts:] @ power.mT
    covariance[..., parts:, parts:] = (moved + moved.mT) / 2
    shocks = [*((1 - kept**2)[..., None, None] * prior.covariances).unbind(-3), prior.dynamic_covariance]
    if doubt is not None:
        shocks[2] = shocks[2].addcmul(doubt[..., None, None], prior.novelty)
    mean = torch.cat([(each * state.mean)[..., :parts], times(power, state.mean[..., parts:])], -1)
    return Gaussian(mean, _add_blocks(covariance, shocks), time)


def condition(
    state: Gaussian, prior: Prior, rows: Tensor, values: Tensor, noise: Tensor
) -> tuple[Gaussian, Update]:
    """Learn that `rows` `[..., M, R]` times z gave `values`; an infinite `noise` variance is no reading.

    With S = CPCᵀ + diag(noise): m ← m + PCᵀS⁻¹(y − Cm) and P ← P − PCᵀS⁻¹CP.
    """
    (cycle, loadings), heard = prior.at(state.time), noise.isfinite()
    expected = cycle + to_field(state.mean[..., None], loadings)[..., 0]
    weight = noise.where(heard, 1).rsqrt() * heard
    missed = precise(weight) * (precise(values) - precise(times(rows, expected.to(rows.dtype))))
    rows, missed, unexplained = _at_most_square(rows * weight[..., None].to(rows.dtype), missed)

    observation = observation_matrix(rows, loadings)
    cross = observation @ state.covariance
    root = torch.linalg.cholesky(cross @ observation.mT + identity_like(missed))
    solved = torch.linalg.solve_triangular(root, torch.cat([rows, cross, missed[..., None]], -1), upper=False)
    rows, gain, innovations = solved[..., : prior.rank], solved[..., prior.rank : -1], solved[..., -1]
    log_volume = (2 * math.pi * noise).where(heard, 1).log().sum(-1) + 2 * root.diagonal(0, -2, -1).log().sum(
        -1
    )
    log_likelihood = -(innovations.square().sum(-1) + unexplained + log_volume) / 2
    after = Gaussian(state.mean + times(gain.mT, innovations), _less_gram(state.covariance, gain), state.time)
    return after, Update(rows, gain, innovations, log_likelihood)


def observation_matrix(rows: Tensor, loadings: Tensor) -> Tensor:
    """C, `[..., M, D]`, for readings that are `rows` `[..., M, R]` times z."""
    return torch.cat([rows, rows, rows, rows @ loadings], -1)


def field_mean(state: Gaussian, prior: Prior) -> Tensor:
    """The mean of z, `[..., R]`."""
    cycle, loadings = prior.at(state.time)
    return cycle + to_field(state.mean[..., None], loadings)[..., 0]


def field_covariance(state: Gaussian, prior: Prior, time: int) -> Tensor:
    """The covariance of z at `time`, `[..., R, R]`, without forming that of the whole hidden state."""
    loadings = prior.at(time)[1]
    if time == state.time:
        return to_field(to_field(state.covariance, loadings).mT, loadings)
    kept, power = transition(prior, time - state.time)
    moved = loadings @ power
    covariance = to_field(to_field(state.covariance, moved, kept).mT, moved, kept)
    shocks = loadings @ prior.dynamic_covariance @ loadings.mT - moved @ prior.dynamic_covariance @ moved.mT
    return covariance + _weighted_sum(prior.covariances, 1 - kept**2, shocks)


def transition(prior: Prior, steps: int) -> tuple[Tensor, Tensor]:
    """Aᵏ, as a factor for each part and a matrix for the dynamics."""
    if steps == 1:
        return prior.persistence, prior.transition
    return prior.persistence**steps, torch.linalg.matrix_power(prior.transition, steps)


def to_field(states: Tensor, loadings: Tensor, kept: Tensor | None = None) -> Tensor:
    """Columns `[..., D, n]` as their share of z, `[..., R, n]`, with each part scaled by `kept`."""
    parts = 3 * loadings.shape[-2]
    dynamics = loadings @ states[..., parts:, :]
    kept = loadings.new_ones(3) if kept is None else kept
    return _weighted_sum(states[..., :parts, :].unflatten(-2, (3, -1)), kept, dynamics)


def _weighted_sum(parts: Tensor, weights: Tensor, total: Tensor) -> Tensor:
    """Add matrices `[..., 3, R, n]` to `total`, in place."""
    for part, weight in zip(parts.unbind(-3), weights[..., None, None].unbind(-3), strict=True):
        total.addcmul_(part, weight)
    return total


def quadratic_forms(rows: Tensor, matrix: Tensor) -> Tensor:
    """The diagonal of rows · matrix · rowsᵀ, `[..., N]`."""
    matrix = matrix.to(rows.dtype)
    return torch.cat([(matrix @ part.mT * part.mT).sum(-2) for part in rows.split(_ROWS_PER_BLOCK, -2)], -1)


def _at_most_square(rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """R readings of unit noise that say as much as these M, and the sum of squares that they leave out."""
    if rows.shape[-2] <= rows.shape[-1]:
        return precise(rows), values, 0.0
    information, evidence = values.new_zeros(()), values.new_zeros(())
    for part, seen in zip(rows.split(_ROWS_PER_BLOCK, -2), values.split(_ROWS_PER_BLOCK, -1), strict=True):
        part = precise(part)
        information, evidence = information + part.mT @ part, evidence + times(part.mT, seen)
    ridge = 1e3 * torch.finfo(values.dtype).eps * information.diagonal(0, -2, -1).amax(-1) + 1e-30
    root = torch.linalg.cholesky(information + ridge[..., None, None].detach() * identity_like(information))
    fewer = torch.linalg.solve_triangular(root, evidence[..., None], upper=False)[..., 0]
    return root.mT, fewer, values.square().sum(-1) - fewer.square().sum(-1)


def _less_gram(covariance: Tensor, gain: Tensor) -> Tensor:
    if covariance.ndim == 2:
        return torch.addmm(covariance, gain.T, gain, alpha=-1)
    return covariance - gain.mT @ gain


def _add_blocks(matrix: Tensor, blocks: list[Tensor]) -> Tensor:
    """Add the blocks along the diagonal, in place."""
    first = 0
    for block in blocks:
        span, first = slice(first, first + block.shape[-1]), first + block.shape[-1]
        matrix[..., span, span] += block
    return matrix
