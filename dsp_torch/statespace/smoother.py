"""The field at every step of one run, from past and future readings."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like
from dsp_torch._progress import if_slow
from dsp_torch.statespace import kalman
from dsp_torch.statespace.detail import Detail, DetailPrior
from dsp_torch.statespace.kalman import Gaussian, Update, to_field
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.posterior import noise_of, variance_at_nodes
from dsp_torch.statespace.prior import Prior

_SEGMENT_NUMBERS = 2**24  # How many entries of filtered covariances are held at once.


def smooth(prior: Prior, log: Log, steps: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the field, `[steps, N]` each. Time and memory are linear in all three.

    The hidden state and the detail are smoothed in turn, each on what the other leaves of the readings.
    """
    log = replace(log, value=log.value - prior.mean[log.node], noise_variance=noise_of(log, prior))
    mean, variance = (prior.mean.new_empty(steps, len(prior.mean)) for _ in range(2))
    coarse = log
    if prior.detail is not None:
        coarse = replace(log, noise_variance=log.noise_variance + prior.detail.variance.sum(0)[log.node])
        for time, z, _ in _smoothed_coordinates(prior, coarse, steps, with_covariance=False):
            mean[time] = prior.basis @ z.to(mean)
        rest, values, noise = _less(log, mean), [], []
        for _, part, others in _detail_from_other_steps(prior.detail, rest, steps):
            values.append(others.at(part.node)[0])
            noise.append(others.at(part.node)[1])
        coarse = Log(
            log.time,
            log.node,
            log.value - torch.cat(values[::-1]),
            log.noise_variance + torch.cat(noise[::-1]),
        )

    for time, z, covariance in _smoothed_coordinates(prior, coarse, steps, with_covariance=True):
        mean[time], variance[time] = prior.basis @ z.to(mean), variance_at_nodes(prior, covariance, None)
    if prior.detail is not None:
        whole = prior.detail.variance.sum(0)
        for time, part, others in _detail_from_other_steps(prior.detail, _less(log, mean), steps):
            detail = _given(others, prior.detail, part)
            mean[time] += detail.mean.sum(0)
            variance[time] = (variance[time] / whole + 1) * detail.variance.sum(0)
    return mean.add_(prior.mean), variance


def _smoothed_coordinates(
    prior: Prior, log: Log, steps: int, with_covariance: bool
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """z at each step, last first, by the Bryson–Frazier smoother, which inverts no covariance.

    Given the filter's m and P, the smoothed moments are m + Pλ and P − PΛP. Going back through an update
    with whitened rows C, gain G and innovations e: λ ← λ + Cᵀ(e − Gλ), Λ ← CᵀC + (I − CᵀG)Λ(I − GᵀC).
    """
    state = Gaussian.stationary(prior, 0)
    adjoint, curvature = torch.zeros_like(state.mean), torch.zeros_like(state.covariance)
    kept = prior.persistence.repeat_interleave(prior.rank)[:, None]

    def back(columns: Tensor) -> Tensor:
        return torch.cat([kept * columns[: len(kept)], prior.transition.T @ columns[len(kept) :]])

    for time, z, cross, update in if_slow(_filtered_backwards(prior, log, steps), "Smoothing"):
        loadings, covariance = prior.at(time)[1], z.new_zeros(())
        if with_covariance:
            covariance = to_field(cross.T, loadings) - cross @ curvature @ cross.T
        yield time, z + cross @ adjoint, covariance
        if update is not None:
            rows = torch.cat([update.rows] * 3 + [update.rows @ loadings], 1)
            adjoint = adjoint + rows.T @ (update.innovations - update.gain @ adjoint)
            if with_covariance:
                pulled = update.gain @ curvature
                inner = identity_like(update.innovations) + pulled @ update.gain.T
                half = rows.T @ (inner @ rows / 2 - pulled)
                curvature = curvature + half + half.T
        adjoint = back(adjoint[:, None])[:, 0]
        if with_covariance:
            curvature = back(back(curvature).T)


def _filtered_backwards(
    prior: Prior, log: Log, steps: int
) -> Iterator[tuple[int, Tensor, Tensor, Update | None]]:
    """The filter's mean of z, Cov(z, hidden state) and update at each step, last first.

    Only the state at the start of each segment is stored, and the segment is filtered again when it is due.
    """
    readings, state = dict(log.by_step()), Gaussian.stationary(prior, 0)
    length = max(int(steps**0.5), _SEGMENT_NUMBERS // (3 * prior.rank * len(state.mean)))
    segments = [range(first, min(first + length, steps)) for first in range(0, steps, length)]

    def filtered(state: Gaussian, time: int) -> tuple[Gaussian, Update | None]:
        state, part = kalman.predict(state, prior, time), readings.get(time)
        if part is None:
            return state, None
        return kalman.condition(state, prior, prior.basis[part.node], part.value, part.noise_variance)

    starts = [state]
    for segment in segments[:-1]:
        for time in filter(readings.__contains__, segment):
            state, _ = filtered(state, time)
        starts.append(state)
    for segment in reversed(segments):
        state, records = starts.pop(), []
        for time in segment:
            state, update = filtered(state, time)
            cross = to_field(state.covariance, prior.at(time)[1])
            records.append((time, kalman.field_mean(state, prior, time), cross, update))
        yield from reversed(records)


def _detail_from_other_steps(prior: DetailPrior, log: Log, steps: int) -> Iterator[tuple[int, Log, Detail]]:
    """Each step's readings, last first, and its detail given those of all other steps.

    An AR(1) process reads the same backwards, so this is the product of two filters, over the prior.
    """
    readings, before = dict(log.by_step()), [Detail.stationary(prior)]
    for time in range(steps - 1):
        before.append(_given(before[-1], prior, readings.get(time, log[:0])).predict(prior, 1))
    future = Detail.stationary(prior)
    for time in reversed(range(steps)):
        past, part = before.pop(), readings.get(time, log[:0])
        variance = 1 / (1 / past.variance + 1 / future.variance - 1 / prior.variance)
        yield (
            time,
            part,
            Detail(variance * (past.mean / past.variance + future.mean / future.variance), variance),
        )
        future = _given(future, prior, part).predict(prior, 1)


def _given(detail: Detail, prior: DetailPrior, log: Log) -> Detail:
    return (
        detail.condition(prior, log.node, log.value, log.noise_variance.to(log.value)) if len(log) else detail
    )


def _less(log: Log, field: Tensor) -> Log:
    return replace(log, value=log.value - field[log.time, log.node])
