"""The tracker's map of a whole log, from past and future readings."""

from collections.abc import Callable

import torch
from torch import Tensor

from dsp_torch.nn.interfaces import Reconstruction
from dsp_torch.statespace import Fit, Log, Prior
from dsp_torch.statespace.fitting.histories import DenseHistory
from dsp_torch.statespace.inference.faults import faulty
from dsp_torch.statespace.inference.smoother import smooth


def reconstructed(run: Tensor, fit_model: Callable[[Tensor | Log], tuple[Fit, Prior]]) -> Reconstruction:
    """Fit a model to a single run `[T, N]` without its faults, and smooth it."""
    suspect = faulty(run.detach())
    run = run.masked_fill(suspect, torch.nan)
    log = Log.of(run)
    fitted, prior = fit_model(run if DenseHistory.suits(run) else log)
    del run
    mean, variance = smooth(prior, log.warped(fitted.warp), len(suspect))
    std, noise = variance.sqrt_(), prior.noise_variance.sqrt().to(mean)
    if fitted.warp is not None:
        noise = noise / fitted.warp.slope(log.value).square().mean().sqrt()
        for step in range(len(mean)):
            mean[step], std[step] = fitted.warp.moments(mean[step].clone(), std[step].clone())
    return Reconstruction(mean, std, suspect, noise)
