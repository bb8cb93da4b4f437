"""The field at every step of one run, from past and future readings."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like
from dsp_torch._progress import if_slow
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.detail import Detail, DetailPrior
from dsp_torch.statespace.inference.kalman import Gaussian, Update, to_field
from dsp_torch.statespace.inference.posterior import noise_of, variance_at_nodes
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.prior import Prior

_SEGMENT_NUMBERS = 2**24  # How many entries of filtered covariances are held at once.


def smooth(prior: Prior, log: Log, steps: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the field, `[steps, N]` each. Time and memory are linear in all three.

    The hidden state is smoothed with the detail treated as noise, and then the detail on the residuals.
    """
    log = replace(
        log, value=log.value - prior.mean[log.node], noise_variance=noise_of(log.noise_variance, prior)
    )
    mean, variance = (prior.mean.new_empty(steps, len(prior.mean)) for _ in range(2))
    white = 0 if prior.detail is None else prior.detail.variance.sum(0)[log.node]
    coarse = replace(log, noise_variance=log.noise_variance + white)
    for time, z, covariance in _smoothed_coordinates(prior, coarse, steps):
        mean[time], variance[time] = prior.basis @ z.to(mean), variance_at_nodes(prior, covariance, None)
    if prior.detail is not None:
        rest = replace(log, value=log.value - mean[log.time, log.node])
        for time, detail in _smoothed_detail(prior.detail, rest, steps):
            mean[time] += detail.mean.sum(0)
            variance[time] = detail.added_to(variance[time])
    return mean.add_(prior.mean), variance


def _smoothed_coordinates(prior: Prior, log: Log, steps: int) -> Iterator[tuple[int, Tensor, Tensor]]:
    """z at each step, last first, by the Bryson–Frazier smoother, which inverts no covariance.

    Given the filter's m and P, the smoothed moments are m + Pλ and P − PΛP. Going back through an update
    with whitened rows C, gain G and innovations e: λ ← λ + Cᵀ(e − Gλ), Λ ← CᵀC + (I − CᵀG)Λ(I − GᵀC).
    """
    state = Gaussian.stationary(prior, 0)
    adjoint, information = torch.zeros_like(state.mean), torch.zeros_like(state.covariance)
    size = prior.ar1_size
    decay = torch.cat([prior.persistence.repeat_interleave(prior.rank), torch.ones_like(adjoint[size:])])

    def back(rows: Tensor) -> Tensor:
        moved = rows * decay
        moved[..., size:] = rows[..., size:] @ prior.transition
        return moved

    for time, z, cross, update in if_slow(_filtered_backwards(prior, log, steps), "Smoothing"):
        loadings = prior.at(time)[1]
        yield time, z + cross @ adjoint, to_field(cross.T, loadings) - cross @ information @ cross.T
        if update is not None:
            rows = kalman.observation_matrix(update.rows, prior, time)
            adjoint = adjoint + rows.T @ (update.innovations - update.gain @ adjoint)
            pulled = update.gain @ information
            half = (identity_like(update.innovations) + pulled @ update.gain.T) @ rows / 2 - pulled
            information = information.addmm(torch.cat([rows, half]).T, torch.cat([half, rows]))
        adjoint, information = back(adjoint), back(back(information).T).T


def _filtered_backwards(
    prior: Prior, log: Log, steps: int
) -> Iterator[tuple[int, Tensor, Tensor, Update | None]]:
    """The filter's mean of z, Cov(z, hidden state) and update at each step, last first.

    Only the state at the start of each segment is stored, and the segment is filtered again on demand.
    """
    readings, state = dict(log.by_step()), Gaussian.stationary(prior, 0)
    length = max(int(steps**0.5), _SEGMENT_NUMBERS // (prior.ar1_size * len(state.mean)))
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
            records.append((time, kalman.field_mean(state, prior), cross, update))
        yield from reversed(records)


def _smoothed_detail(prior: DetailPrior, log: Log, steps: int) -> Iterator[tuple[int, Detail]]:
    """The detail at each step, last first.

    An AR(1) process is time-reversible, so this is the two-filter smoother.
    """
    readings, before = dict(log.by_step()), [Detail.stationary(prior)]
    for time in range(steps - 1):
        before.append(_given(before[-1], prior, readings.get(time, log[:0])).predict(prior, 1))
    future = Detail.stationary(prior)
    for time in reversed(range(steps)):
        past, part = before.pop(), readings.get(time, log[:0])
        variance = 1 / (1 / past.variance + 1 / future.variance - 1 / prior.variance)
        mean = variance * (past.mean / past.variance + future.mean / future.variance)
        yield time, _given(Detail(mean, variance), prior, part)
        future = _given(future, prior, part).predict(prior, 1)


def _given(detail: Detail, prior: DetailPrior, log: Log) -> Detail:
    return (
        detail.condition(prior, log.node, log.value, log.noise_variance.to(log.value)) if len(log) else detail
    )
