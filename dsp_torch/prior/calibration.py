"""Fits the model's knobs by rehearsing on the history: learn on two thirds, track the other."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch._progress import if_slow
from dsp_torch.prior.covariance import Knobs
from dsp_torch.prior.cycle import likeliest_frequency
from dsp_torch.prior.rehearsal import Rehearsal
from dsp_torch.prior.sites import Sites

_LEAST_SNAPSHOTS = 5
_RATE = 0.15
_READINGS_WEIGHT, _FIELD_WEIGHT = 0.2, 0.4
_PULL = 0.08  # Towards the initial knobs; divided by the number of held-out snapshots.
_CYCLE_TRIALS, _CYCLE_MARGIN = 6, 0.03


def calibrate(x: Tensor, sites: Sites, sensors: int, noise_std: float, steps: int) -> tuple[Knobs, float]:
    """The knobs and the cycle's frequency (0 for none) that best track held-out parts of `[H, S]`."""
    initial = Knobs.initial()
    if len(x) < _LEAST_SNAPSHOTS or not steps:
        return initial, 0.0

    # The model reads the same backwards, so the first third, reversed, is a second unseen future.
    time, held = torch.arange(len(x)), len(x) // 3
    splits = (time[:-held], time[-held:]), (time[held:], time[:held].flip(0))

    def rehearsals(frequency: float) -> list[Rehearsal]:
        return [Rehearsal(x, *split, sites, sensors, noise_std, frequency) for split in splits]

    def trial_error(folds: list[Rehearsal]) -> float:
        rng = np.random.default_rng(0)
        return float(np.mean([fold.run(initial, rng).error for fold in folds * _CYCLE_TRIALS]))

    folds, frequency = rehearsals(0.0), 0.0
    if candidate := likeliest_frequency(x):
        cyclic = rehearsals(candidate)
        if trial_error(cyclic) < trial_error(folds) - _CYCLE_MARGIN:
            folds, frequency = cyclic, candidate

    knobs = Knobs(*(value.clone().requires_grad_() for value in initial))
    optimiser = torch.optim.Adam(knobs, _RATE, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(1, 2 * (1 - step / steps)))
    rng = np.random.default_rng(0)
    for step in if_slow(range(steps), "Calibrating"):
        with torch.enable_grad():
            error, readings, field = folds[step % len(folds)].run(knobs, rng)
            strayed = sum((now - then).square().sum() for now, then in zip(knobs, initial, strict=True))
            optimiser.zero_grad()
            (error + _READINGS_WEIGHT * readings + _FIELD_WEIGHT * field + _PULL / held * strayed).backward()
        optimiser.step()
        schedule.step()
    return Knobs(*(value.detach() for value in knobs)), frequency
