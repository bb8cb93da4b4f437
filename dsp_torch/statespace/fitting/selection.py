"""Model selection: the warp, the cycle and the optional terms are each judged on held-out episodes."""

import copy
import itertools
from typing import Any

import torch

from dsp_torch.statespace.fitting.calibration import Episode, evaluate
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.fitting.sparse_history import SparseHistory
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.warp import Warp

History = SparseHistory | DenseHistory

TRIALS = 12
# Held-out episodes are random walks. A fleet that steers finds the large values, which is most of what a
# warp gains on them, so on snapshots it has to win clearly.
_WARP_MARGIN = 0.4
_CYCLE_MARGIN, _TERM_MARGIN, _LIKELIHOOD_WEIGHT = 0.03, 0.02, 0.2


def select_warp(process: FieldProcess, plain: History, fleet_size: int | None) -> History:
    """The history under the warp that does best in the field's own units, if any does."""
    values = plain.values
    warps = Warp.candidates(values, plain.noise_std)
    if not warps:
        return plain
    best, least = plain, _raw_loss(process, plain, Warp.identity(values), fleet_size)
    if isinstance(plain, DenseHistory):
        least -= _WARP_MARGIN
    for warp in warps:
        slope = float(warp.slope(values).square().nanmean().sqrt())
        source = plain.warped(warp, plain.noise_std and plain.noise_std * slope)
        if (loss := _raw_loss(process, source, warp, fleet_size)) < least:
            best, least = source, loss
    return best


def select_frequency(process: FieldProcess, source: History, fleet_size: int | None) -> float:
    """The history's likeliest cycle, unless fitting it at every node makes held-out errors worse."""

    def error(frequency: float) -> float:
        episodes = itertools.islice(source.episodes(frequency, fleet_size), TRIALS)
        errors = [evaluate(process, each).mse.double() * each.setting.unit**2 for each in episodes]
        return float(torch.stack(errors).log().nanmean())

    frequency = source.likeliest_frequency()
    if frequency and isinstance(source, DenseHistory) and not error(frequency) < error(0) - _CYCLE_MARGIN:
        return 0.0
    return frequency


def term_helps(process: FieldProcess, name: str, trials: list[Episode]) -> bool:
    """Whether the model does clearly worse with that optional term switched off."""
    null: Any = copy.deepcopy(process)
    null.get_submodule(name).switch_off()
    gains = torch.stack([evaluate(null, each).loss - evaluate(process, each).loss for each in trials])
    return bool(gains.mean() > (gains.std(correction=0) / len(gains) ** 0.5 / 2).clamp_min(_TERM_MARGIN))


def _raw_loss(process: FieldProcess, source: History, warp: Warp, fleet_size: int | None) -> float:
    """The log of the squared error on the original scale, plus a share of the negative log-likelihood."""
    errors, likelihoods = [], []
    for episode in itertools.islice(source.episodes(0.0, fleet_size), TRIALS):
        evaluation, (level, unit, *_) = evaluate(process, episode, adaptation=1), episode.setting
        count, u = len(evaluation.innovations), level + unit * episode.values.to(warp.floor)
        # A log has no targets, so there each reading is estimated from the earlier ones.
        targets, residuals, std = u[count:], evaluation.errors, evaluation.variances.sqrt()
        if not len(targets):
            targets, residuals, std = (
                u,
                evaluation.innovations * evaluation.innovation_stds,
                evaluation.innovation_stds,
            )
        estimate, _ = warp.moments(targets - unit * residuals, unit * std.to(u))
        errors.append((estimate - warp.inverse(targets)).square().mean())
        jacobian = (warp.slope(warp.inverse(u[:count])) / unit).log().mean()
        likelihoods.append(-2 * (evaluation.log_likelihood / count + jacobian))
    return float(
        torch.stack(errors).nanmean().log() + _LIKELIHOOD_WEIGHT * torch.stack(likelihoods).nanmean()
    )
