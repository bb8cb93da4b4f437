"""The field at every step of one run, from past and future readings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, positive
from dsp_torch._progress import if_slow
from dsp_torch._tree import map_tensors
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.detail import Detail, DetailPrior
from dsp_torch.statespace.inference.draws import DetailErrors, StateErrors
from dsp_torch.statespace.inference.kalman import Gaussian, Update, to_field
from dsp_torch.statespace.inference.local import LocalKriging
from dsp_torch.statespace.inference.posterior import noise_of, variance_at_nodes
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.prior import Prior

_SEGMENT_NUMBERS = 2**24  # How many entries of filtered covariances are held at once.
# Kriging only the steps with this share of the nodes read keeps the work linear in the readings.
_WELL_READ = 0.1
_KRIGED_ANYWAY = 2**18  # Nodes × steps.
_LARGE_STATE, _SINGLE_CONDITION = 256, 1e5


class Smoothed(NamedTuple):
    """The field's moments, `[steps, N]`, and those of the coordinates z averaged over the steps, `[R]`.

    `errors` are joint draws of the field less its mean, `[n, steps, N]`.
    """

    mean: Tensor
    variance: Tensor
    coordinates: Tensor
    coordinate_variance: Tensor
    errors: Tensor


class _Filtered(NamedTuple):
    """One step's mean of z, Cov(z, hidden state) and update; and any draws' errors in z and innovations."""

    time: int
    z: Tensor
    cross: Tensor
    update: Update | None
    errors: Tensor | None
    innovations: Tensor | None


def smooth(
    prior: Prior,
    log: Measurements,
    steps: int,
    first: int = 0,
    kriging: Callable[[], LocalKriging] | None = None,
    covariates: Tensor | None = None,
    draws: int = 0,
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
    errors, working = mean.new_empty(draws, *mean.shape), _in_working_precision(prior, coarse)
    for time, z, covariance, missed in _smoothed_coordinates(working, coarse, period, draws):
        now = prior if covariates is None else prior.given(covariates[time])
        mean[time - first] = now.basis @ z.to(mean)
        variance[time - first] = variance_at_nodes(now, covariance, None)
        if missed is not None:
            errors[:, time - first] = missed.to(mean) @ now.basis.detach().T
        moments = moments + torch.stack([z, covariance.diagonal()]) / steps
    if prior.detail is not None:
        rest = replace(log, time=log.time - first, value=log.value - mean[log.time - first, log.node])
        _add_detail(mean, variance, errors, prior.detail, rest, kriging)
    return Smoothed(mean.add_(prior.mean), variance, moments[0], moments[1], errors)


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
    prior: Prior, log: Measurements, steps: range, draws: int
) -> Iterator[tuple[int, Tensor, Tensor, Tensor | None]]:
    """z at each step, last first, by the Bryson–Frazier smoother, which inverts no covariance.

    Given the filter's m and P, the smoothed moments are m + Pλ and P − PΛP. Going back through an update
    with whitened rows C, gain G and innovations e: λ ← λ + Cᵀ(e − Gλ), Λ ← CᵀC + (I − CᵀG)Λ(I − GᵀC).
    Each of the `draws` has a λ of its own, and gives its error in z.
    """
    state = Gaussian.stationary(prior, 0)
    adjoint, information = (
        state.mean.new_zeros(1 + draws, len(state.mean)),
        torch.zeros_like(state.covariance),
    )
    size = prior.ar1_size
    decay = torch.cat([prior.persistence.repeat_interleave(prior.rank), torch.ones_like(state.mean[size:])])

    both = decay.outer(decay)

    for time, z, cross, update, errors, drawn in if_slow(
        _filtered_backwards(prior, log, steps, draws), "Smoothing"
    ):
        loadings = prior.at(time)[1]
        shifts, covariance = adjoint @ cross.T, to_field(cross.T, loadings) - cross @ information @ cross.T
        yield time, z + shifts[0], covariance, None if errors is None else (errors - shifts[1:]).detach()
        if update is not None:
            rows = kalman.observation_matrix(update.rows, prior, time)
            innovations = (
                update.innovations[None] if drawn is None else torch.cat([update.innovations[None], drawn])
            )
            adjoint = adjoint + (innovations - adjoint @ update.gain.T) @ rows
            pulled = update.gain @ information
            half = (identity_like(update.innovations) + pulled @ update.gain.T) @ rows / 2 - pulled
            information = information.addmm(torch.cat([rows, half]).T, torch.cat([half, rows]))
        # λ ← Aᵀλ and Λ ← AᵀΛA.
        adjoint = torch.cat([(adjoint * decay)[:, :size], adjoint[:, size:] @ prior.transition], 1)
        information = information * both
        information[:, size:] = information[:, size:].clone() @ prior.transition
        information[size:] = prior.transition.T @ information[size:].clone()


def _filtered_backwards(prior: Prior, log: Measurements, steps: range, draws: int) -> Iterator[_Filtered]:
    """The filter at each step, last first.

    Only the state at the start of each segment is stored, and the segment is filtered again on demand.
    """
    readings, drawn = dict(log.by_step()), StateErrors(prior, draws) if draws else None
    length = max(
        int(len(steps) ** 0.5),
        _SEGMENT_NUMBERS // (prior.ar1_size * (prior.ar1_size + len(prior.transition))),
    )
    segments = [steps[first : first + length] for first in range(0, len(steps), length)]

    def filtered(state: Gaussian, errors: Tensor | None, time: int) -> tuple[Any, ...]:
        is_copy, state, part = time > state.time, kalman.predict(state, prior, time), readings.get(time)
        errors, update, innovations = None if drawn is None else drawn.predicted(errors, time), None, None
        if part is not None:
            rows = prior.rows_at(part.node, part.covariates)
            state, update = kalman.condition(
                state, prior, rows, part.value, part.noise_variance, is_copy, part.node
            )
            if drawn is not None and errors is not None:
                errors, innovations = drawn.conditioned(errors, update, time)
        return state, errors, update, innovations

    state, errors = Gaussian.stationary(prior, steps.start), None
    starts = [(state, errors)]
    for segment in segments[:-1]:
        for time in segment if draws else filter(readings.__contains__, segment):
            state, errors, *_ = filtered(state, errors, time)
        starts.append((state, errors))
    for segment in reversed(segments):
        (state, errors), records = starts.pop(), []
        for time in segment:
            state, errors, update, innovations = filtered(state, errors, time)
            loadings = prior.at(time)[1]
            in_z = None if errors is None else to_field(errors.T, loadings).T
            z, cross = kalman.field_mean(state, prior), to_field(state.covariance, loadings)
            records.append(_Filtered(time, z, cross, update, in_z, innovations))
        yield from reversed(records)


def _add_detail(
    mean: Tensor,
    variance: Tensor,
    errors: Tensor,
    prior: DetailPrior,
    log: Measurements,
    kriging: Callable[[], LocalKriging] | None,
) -> None:
    """Add the detail to the hidden state's `mean`, `variance` and `errors`, in place, given the
    residuals in `log`.
    """
    nodes, krige, drawn = mean.shape[1], None, DetailErrors(prior, len(errors)) if len(errors) else None
    for time, others, part in _detail_from_other_steps(prior, log, len(mean)):
        detail = _given(others, prior, part)
        apart = (variance[time] + detail.variance.sum(0)).detach()
        shift, variance[time] = detail.mean.sum(0), detail.added_to(variance[time])
        affordable = len(part) >= _WELL_READ * nodes or mean.numel() <= _KRIGED_ANYWAY
        if kriging is not None and affordable and 0 < len(part) < nodes:
            krige, expected = krige or kriging(), others.mean.sum(0)
            residuals = replace(part, value=part.value - expected[part.node])
            unread, local_mean, local_variance = krige(residuals, others.variance / prior.variance)
            shift[unread], variance[time, unread] = expected[unread] + local_mean, local_variance
        mean[time] += shift
        if drawn is not None:  # Near a reading the two errors cancel, as the variance shows.
            errors[:, time].add_(drawn(detail)).mul_((variance[time].detach() / positive(apart)).sqrt())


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
