"""The field at every step of one run, from past and future readings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like
from dsp_torch._progress import if_slow
from dsp_torch._tree import map_tensors
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.detail import Detail, DetailPrior
from dsp_torch.statespace.inference.kalman import Gaussian, Update, to_field
from dsp_torch.statespace.inference.local import LocalKriging
from dsp_torch.statespace.inference.posterior import noise_of, variance_at_nodes
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.prior import Prior

_SEGMENT_NUMBERS = 2**24  # How many entries of filtered covariances are held at once.
_WELL_READ = (
    0.1  # Kriging only steps with this share of the nodes read keeps the work linear in the readings.
)
_KRIGED_ANYWAY = 2**18  # Nodes × steps.
_LARGE_STATE, _SINGLE_CONDITION = 256, 1e5


class Smoothed(NamedTuple):
    """The field's moments, `[steps, N]`, and those of the coordinates z averaged over the steps, `[R]`."""

    mean: Tensor
    variance: Tensor
    coordinates: Tensor
    coordinate_variance: Tensor


def smooth(
    prior: Prior,
    log: Measurements,
    steps: int,
    first: int = 0,
    kriging: Callable[[], LocalKriging] | None = None,
    covariates: Tensor | None = None,
) -> Smoothed:
    """The field from step `first`, in linear time and memory. Any `covariates` `[T, N, C]` begin at step 0.

    The hidden state is smoothed with the detail treated as noise, and then the detail on the residuals.
    At well-read steps, the unread nodes take theirs from the `kriging`, which is only made if needed.
    """
    log = replace(log, value=log.value - prior.mean[log.node], noise_variance=noise_of(log, prior))
    mean, variance = (prior.mean.new_empty(steps, len(prior.mean)) for _ in range(2))
    white = 0 if prior.detail is None else prior.detail.variance.sum(0)[log.node]
    coarse = replace(log, noise_variance=log.noise_variance + white)
    period, moments = range(first, first + steps), prior.cycle.new_zeros(2, prior.rank)
    for time, z, covariance in _smoothed_coordinates(_in_working_precision(prior, coarse), coarse, period):
        now = prior if covariates is None else prior.given(covariates[time])
        mean[time - first] = now.basis @ z.to(mean)
        variance[time - first] = variance_at_nodes(now, covariance, None)
        moments = moments + torch.stack([z, covariance.diagonal()]) / steps
    if prior.detail is not None:
        rest = replace(log, time=log.time - first, value=log.value - mean[log.time - first, log.node])
        _add_detail(mean, variance, prior.detail, rest, kriging)
    return Smoothed(mean.add_(prior.mean), variance, *moments)


def _in_working_precision(prior: Prior, log: Measurements) -> Prior:
    """A large hidden state in float32, which halves the time, unless the readings are too exact for that.

    An update's condition number is at most 1 + Σ Var(reading) / noise, summed over the step's readings.
    """
    if prior.ar1_size + len(prior.transition) < _LARGE_STATE or not len(log):
        return prior
    covariance = kalman.field_covariance(Gaussian.stationary(prior, 0), prior, 0)
    ratios = (variance_at_nodes(prior, covariance, None)[log.node] / log.noise_variance).detach()
    condition = ratios.new_zeros(int(log.time[-1]) + 1).index_add_(0, log.time, ratios).max()
    if not (condition < _SINGLE_CONDITION and 1e-12 < prior.noise_variance < 1e12):
        return prior
    single = map_tensors(lambda x: x.float().contiguous(), replace(prior, detail=None))
    return replace(single, frequency=prior.frequency)


def _smoothed_coordinates(
    prior: Prior, log: Measurements, steps: range
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """z at each step, last first, by the Bryson–Frazier smoother, which inverts no covariance.

    Given the filter's m and P, the smoothed moments are m + Pλ and P − PΛP. Going back through an update
    with whitened rows C, gain G and innovations e: λ ← λ + Cᵀ(e − Gλ), Λ ← CᵀC + (I − CᵀG)Λ(I − GᵀC).
    """
    state = Gaussian.stationary(prior, 0)
    adjoint, information = torch.zeros_like(state.mean), torch.zeros_like(state.covariance)
    size = prior.ar1_size
    decay = torch.cat([prior.persistence.repeat_interleave(prior.rank), torch.ones_like(adjoint[size:])])

    both = decay.outer(decay)

    for time, z, cross, update in if_slow(_filtered_backwards(prior, log, steps), "Smoothing"):
        loadings = prior.at(time)[1]
        yield time, z + cross @ adjoint, to_field(cross.T, loadings) - cross @ information @ cross.T
        if update is not None:
            rows = kalman.observation_matrix(update.rows, prior, time)
            adjoint = adjoint + rows.T @ (update.innovations - update.gain @ adjoint)
            pulled = update.gain @ information
            half = (identity_like(update.innovations) + pulled @ update.gain.T) @ rows / 2 - pulled
            information = information.addmm(torch.cat([rows, half]).T, torch.cat([half, rows]))
        # λ ← Aᵀλ and Λ ← AᵀΛA.
        adjoint = torch.cat([(adjoint * decay)[:size], adjoint[size:] @ prior.transition])
        information = information * both
        information[:, size:] = information[:, size:].clone() @ prior.transition
        information[size:] = prior.transition.T @ information[size:].clone()


def _filtered_backwards(
    prior: Prior, log: Measurements, steps: range
) -> Iterator[tuple[int, Tensor, Tensor, Update | None]]:
    """The filter's mean of z, Cov(z, hidden state) and update at each step, last first.

    Only the state at the start of each segment is stored, and the segment is filtered again on demand.
    """
    readings, state = dict(log.by_step()), Gaussian.stationary(prior, steps.start)
    length = max(int(len(steps) ** 0.5), _SEGMENT_NUMBERS // (prior.ar1_size * len(state.mean)))
    segments = [steps[first : first + length] for first in range(0, len(steps), length)]

    def filtered(state: Gaussian, time: int) -> tuple[Gaussian, Update | None]:
        is_copy, state, part = time > state.time, kalman.predict(state, prior, time), readings.get(time)
        if part is None:
            return state, None
        rows = prior.rows_at(part.node, part.covariates)
        return kalman.condition(state, prior, rows, part.value, part.noise_variance, is_copy, part.node)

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


def _add_detail(
    mean: Tensor,
    variance: Tensor,
    prior: DetailPrior,
    log: Measurements,
    kriging: Callable[[], LocalKriging] | None,
) -> None:
    """Add the detail to the hidden state's `mean` and `variance`, in place, given the residuals in `log`."""
    nodes, krige = mean.shape[1], None
    for time, others, part in _detail_from_other_steps(prior, log, len(mean)):
        detail = _given(others, prior, part)
        shift, variance[time] = detail.mean.sum(0), detail.added_to(variance[time])
        affordable = len(part) >= _WELL_READ * nodes or mean.numel() <= _KRIGED_ANYWAY
        if kriging is not None and affordable and 0 < len(part) < nodes:
            krige, expected = krige or kriging(), others.mean.sum(0)
            residuals = replace(part, value=part.value - expected[part.node])
            unread, local_mean, local_variance = krige(residuals, others.variance / prior.variance)
            shift[unread], variance[time, unread] = expected[unread] + local_mean, local_variance
        mean[time] += shift


def _detail_from_other_steps(
    prior: DetailPrior, log: Measurements, steps: int
) -> Iterator[tuple[int, Detail, Measurements]]:
    """The detail at each step given all the other steps, and that step's readings, last first.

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
        yield time, Detail(mean, variance), part
        future = _given(future, prior, part).predict(prior, 1)


def _given(detail: Detail, prior: DetailPrior, log: Measurements) -> Detail:
    return (
        detail.condition(prior, log.node, log.value, log.noise_variance.to(log.value)) if len(log) else detail
    )
