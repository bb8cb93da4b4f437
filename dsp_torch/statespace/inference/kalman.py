"""The Kalman filter's two steps, predict and condition, on the hidden state of a `Prior`."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, plus_product, positive, precise, times
from dsp_torch.statespace.prior import Prior

_ROWS_PER_BLOCK = 1024  # Small enough for a block and its product to stay in the cache.

# Until it has once freed a larger block, glibc hands each step's covariance back to the system, and faulting
# it in again takes a tenth of the next step. This one is never touched, so it costs nothing.
np.empty(2**24, np.uint8)


@dataclass(frozen=True)
class Gaussian:
    """The distribution of the hidden state, of size D = PR + E, at one step.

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
        """The stationary distribution, which holds at any step until something is read."""
        mean = prior.cycle.new_zeros(*prior.frequency.shape, prior.ar1_size + prior.transition.shape[-1])
        covariance, size = torch.diag_embed(mean), prior.ar1_size
        _diagonal_blocks(covariance, prior).copy_(prior.covariances)
        covariance[..., size:, size:] = prior.dynamic_covariance
        return cls(mean, covariance, time)


class Update(NamedTuple):
    """An update by M readings, whitened by their covariance S = LLᵀ. More than R are compressed to R.

    Attributes:
        rows: L⁻¹ times the rows, `[..., M, R]`.
        gain: L⁻¹ C P, `[..., M, D]`, where C maps the hidden state to the readings.
        innovations: L⁻¹ times the readings' departures from their forecast, which should be standard normal.
        log_likelihood: That of the readings given all earlier ones, `[...]`.
        root: L, for readings scaled to unit noise.
    """

    rows: Tensor
    gain: Tensor
    innovations: Tensor
    log_likelihood: Tensor
    root: Tensor | None = None


def predict(state: Gaussian, prior: Prior, time: int, inflation: Tensor | None = None) -> Gaussian:
    """Advance k steps to `time`: m ← Aᵏm and P ← Aᵏ(P − Σ)Aᵏᵀ + Σ, for the stationary covariance Σ.

    The last AR(1) component also gains `inflation` `[...]` times the prior's `inflation_covariance` at each
    step, which decays with it: in all Σⱼ a²ʲ times that, over j < k.
    """
    if time == state.time:
        return state
    decay, power = transition(prior, time - state.time)
    size, each = prior.ar1_size, decay.repeat_interleave(prior.rank, -1)
    mean = torch.cat([each * state.mean[..., :size], times(power, state.mean[..., size:])], -1)
    across = (power @ state.covariance[..., size:, :size]).mul_(each[..., None, :])

    each = torch.nn.functional.pad(each, (0, power.shape[-1]))
    covariance = (state.covariance * each[..., None]).mul_(each[..., None, :])
    covariance[..., size:, :size], covariance[..., :size, size:] = across, across.mT
    covariance[..., size:, size:] = _predicted_dense(state.covariance[..., size:, size:], prior, power)
    own = _diagonal_blocks(covariance, prior).addcmul_(prior.covariances, 1 - decay[..., None, None] ** 2)
    if inflation is not None:
        if time - state.time > 1:
            rate = (2 * prior.persistence[..., -1].log()).clamp_max(-1e-12)
            inflation = inflation * ((time - state.time) * rate).expm1() / rate.expm1()
        own[..., -1, :, :].addcmul_(inflation[..., None, None], prior.inflation_covariance)
    return Gaussian(mean, covariance, time)


def condition(
    state: Gaussian,
    prior: Prior,
    rows: Tensor,
    values: Tensor,
    noise: Tensor,
    overwrite: bool = False,
    nodes: Tensor | None = None,
) -> tuple[Gaussian, Update]:
    """Condition on `values` = `rows` · z + noise. An infinite `noise` variance marks a missing reading.

    With S = CPCᵀ + diag(noise): m ← m + PCᵀS⁻¹(y − Cm) and P ← P − PCᵀS⁻¹CP.
    With `overwrite` the covariance of `state` may be changed in place. If `rows` are the basis at some
    `nodes`, naming them may turn products into look-ups.
    """
    loadings, observed = prior.at(state.time)[1], noise.isfinite()
    noise = noise.where(observed, 1)
    weight = noise.rsqrt() * observed
    residuals = precise(values) - precise(times(rows, field_mean(state, prior).to(rows.dtype)))
    rows, residuals, unexplained = _compressed(rows * weight[..., None].to(rows.dtype), weight * residuals)
    rows, residuals, weight = (each.to(state.mean) for each in (rows, residuals, weight))

    observe = partial(_observed, rows, loadings)
    if nodes is not None and weight.shape == residuals.shape[-1:] and prior.rows_are_look_ups:
        observe = partial(_looked_up, nodes, weight, loadings)
    cross = observe(state.covariance)
    root = torch.linalg.cholesky(observe(cross.mT) + identity_like(residuals))
    solved = torch.linalg.solve_triangular(
        root, torch.cat([rows, cross, residuals[..., None]], -1), upper=False
    )
    rows, gain, innovations = solved[..., : prior.rank], solved[..., prior.rank : -1], solved[..., -1]
    log_volume = ((2 * math.pi * noise).log() * observed).sum(-1) + 2 * root.diagonal(0, -2, -1).log().sum(-1)
    log_likelihood = -(innovations.square().sum(-1) + unexplained + log_volume) / 2
    if overwrite and gain.ndim == 2 and not gain.requires_grad:
        covariance = state.covariance.addmm_(gain.T, gain, alpha=-1)
    else:
        covariance = plus_product(state.covariance, gain.mT, gain, -1)
    after = Gaussian(state.mean + times(gain.mT, innovations), covariance, state.time)
    return after, Update(rows, gain, innovations, log_likelihood, root)


def observation_matrix(rows: Tensor, prior: Prior, time: int) -> Tensor:
    """C, `[..., M, D]`, for readings that are `rows` `[..., M, R]` times z."""
    return torch.cat([*[rows] * prior.persistence.shape[-1], rows @ prior.at(time)[1]], -1)


def field_mean(state: Gaussian, prior: Prior) -> Tensor:
    """The mean of z, `[..., R]`."""
    cycle, loadings = prior.at(state.time)
    return cycle + to_field(state.mean[..., None], loadings)[..., 0]


def field_covariance(state: Gaussian, prior: Prior, time: int) -> Tensor:
    """The covariance of z at `time`, `[..., R, R]`, without forming that of the whole hidden state."""
    (decay, power), loadings = transition(prior, time - state.time), prior.at(time)[1]
    size = prior.ar1_size
    # The rows of P, summed over the components with their decay; then the columns likewise.
    summed = _weighted_sum(state.covariance[..., :size, :], decay)
    among_components = _weighted_sum(summed[..., :size].mT, decay)
    process_noise = _weighted_sum(prior.covariances.flatten(-3, -2), 1 - decay**2)
    # All that involves the dense states is YLᵀ + LYᵀ.
    dynamics = _predicted_dense(state.covariance[..., size:, size:], prior, power)
    half = plus_product(summed[..., size:] @ power.mT, loadings, dynamics, 0.5) @ loadings.mT
    return process_noise.add_(among_components.mT).add_(half).add_(half.mT)


def transition(prior: Prior, steps: int) -> tuple[Tensor, Tensor]:
    """Aᵏ, as a factor for each AR(1) component and a matrix for the dense states."""
    if steps == 1:
        return prior.persistence, prior.transition
    return prior.persistence**steps, torch.linalg.matrix_power(prior.transition, steps)


def advanced(rows: Tensor, prior: Prior, steps: int) -> Tensor:
    """Aᵏ applied to each of the hidden states `[..., n, D]`."""
    (decay, power), size = transition(prior, steps), prior.ar1_size
    each = decay.repeat_interleave(prior.rank, -1)[..., None, :]
    return torch.cat([rows[..., :size] * each, rows[..., size:] @ power.mT], -1)


def to_field(states: Tensor, loadings: Tensor) -> Tensor:
    """Columns `[..., D, n]` as their share of z, `[..., R, n]`."""
    summed, dynamics = _split_state(states, loadings)
    return plus_product(summed, loadings, dynamics)


def quadratic_forms(rows: Tensor, matrix: Tensor) -> Tensor:
    """The diagonal of rows · matrix · rowsᵀ, `[..., N]`."""
    matrix, blocks = matrix.to(rows.dtype), rows.mT.split(_ROWS_PER_BLOCK, -1)
    return torch.cat([(matrix @ block).mul_(block).sum(-2) for block in blocks], -1)


def _compressed(rows: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """R readings of unit noise with the same information as these M, and the residual sum of squares."""
    if rows.shape[-2] <= rows.shape[-1]:
        return precise(rows), values, 0.0
    information, evidence = values.new_zeros(()), values.new_zeros(())
    for part, seen in zip(rows.split(_ROWS_PER_BLOCK, -2), values.split(_ROWS_PER_BLOCK, -1), strict=True):
        part = precise(part)
        information, evidence = information + part.mT @ part, evidence + times(part.mT, seen)
    ridge = positive(1e3 * torch.finfo(values.dtype).eps * information.diagonal(0, -2, -1).amax(-1))
    root = torch.linalg.cholesky(information + ridge[..., None, None].detach() * identity_like(information))
    fewer = torch.linalg.solve_triangular(root, evidence[..., None], upper=False)[..., 0]
    return root.mT, fewer, values.square().sum(-1) - fewer.square().sum(-1)


def _observed(rows: Tensor, loadings: Tensor, states: Tensor) -> Tensor:
    """C times columns `[..., D, n]`, without forming C."""
    summed, dynamics = _split_state(states, loadings)
    return plus_product(rows @ summed, rows @ loadings, dynamics)


def _looked_up(nodes: Tensor, weight: Tensor, loadings: Tensor, states: Tensor) -> Tensor:
    """`_observed` for a single run, whose rows are `weight` times the identity's at `nodes`."""
    rank, size = len(loadings), len(states) - loadings.shape[1]
    entries = torch.arange(0, size, rank, device=nodes.device)[:, None] + nodes
    return torch.addmm(states[entries].sum(0), loadings[nodes], states[size:]) * weight[:, None]


def _split_state(states: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Columns `[..., D, n]` as the sum of the AR(1) components' rows, and the dense states' rows."""
    rank, count = loadings.shape[-2:]
    *components, dense = states.split([rank] * ((states.shape[-2] - count) // rank) + [count], -2)
    return reduce(torch.add, components), dense


def _weighted_sum(rows: Tensor, weights: Tensor) -> Tensor:
    """Σₚ weightₚ · rowsₚ, `[..., R, n]`, for the components' rows `[..., PR, n]`."""
    pairs = zip(weights[..., None].split(1, -2), rows.chunk(weights.shape[-1], -2), strict=True)
    total = torch.mul(*next(pairs))
    for pair in pairs:
        total.addcmul_(*pair)
    return total


def _predicted_dense(covariance: Tensor, prior: Prior, power: Tensor) -> Tensor:
    """The covariance of the dense states k steps on, given Aᵏ."""
    moved = power @ (covariance - prior.dynamic_covariance) @ power.mT
    return prior.dynamic_covariance.add(moved + moved.mT, alpha=0.5)


def _diagonal_blocks(covariance: Tensor, prior: Prior) -> Tensor:
    """A view of each AR(1) component's own covariance, `[..., P, R, R]`."""
    size, shape = prior.ar1_size, (-1, prior.rank)
    by_component = covariance[..., :size, :size].unflatten(-1, shape).unflatten(-3, shape)
    return by_component.diagonal(0, -4, -2).movedim(-1, -3)
