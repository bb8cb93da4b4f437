"""The tracker's map of a whole log, from past and future readings."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dsp_torch._linalg import on_device
from dsp_torch.graph import Graph
from dsp_torch.nn.interfaces import Reconstruction
from dsp_torch.statespace import Fit, Log, Prior
from dsp_torch.statespace.fitting.histories import DenseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference.faults import faulty
from dsp_torch.statespace.inference.local import LocalKriging
from dsp_torch.statespace.inference.smoother import smooth
from dsp_torch.statespace.schedule import unread_variance


class Mapper:
    """A model fitted to a single run without its faults, and the maps that it makes.

    Args:
        run: The readings, `[T, N]`.
        graph: The nodes.
        fit_model: Calibrates on snapshots or on a log.
        bounded: Brings an estimate within the field's bounds.
    """

    def __init__(
        self,
        run: Tensor,
        graph: Graph,
        fit_model: Callable[[Tensor | Log], tuple[Fit, Prior]],
        bounded: Callable[[Tensor], Tensor],
    ) -> None:
        self._run, self._graph, self._fit_model, self._bounded = run, graph, fit_model, bounded
        self._suspect = faulty(run.detach())
        trusted = run.masked_fill(self._suspect, torch.nan)
        self._log, self._is_dense = Log.of(trusted), DenseHistory.suits(trusted)
        self._model = fit_model(trusted if self._is_dense else self._log)

    def whole(self) -> Reconstruction:
        """The map from all the readings."""
        return self._mapped(*self._model, self._log, range(len(self._run)))

    def without(self, hidden: Tensor, steps: range) -> Reconstruction:
        """The map of those `steps` alone, from their readings that are not `hidden` `[T, N]`.

        A log keeps its hyperparameters, which say next to nothing of any one reading. Snapshots are fitted
        again, since their means and patterns would give the hidden values away.
        """
        log, model = self._log[~hidden[self._log.time, self._log.node]], self._model
        if self._is_dense:
            rest = self._run.masked_fill(self._suspect | hidden, torch.nan)
            model = self._fit_model(rest if DenseHistory.suits(rest) else log)
        return self._mapped(*model, log[(log.time >= steps.start) & (log.time < steps.stop)], steps)

    def _mapped(self, fitted: Fit, prior: Prior, log: Log, steps: range) -> Reconstruction:
        kriging = partial(_kriging, fitted, self._graph, prior.mean)
        mean, variance = smooth(prior, log.warped(fitted.warp), len(steps), steps.start, kriging)
        std, noise = variance.sqrt_(), prior.noise_variance.sqrt().to(mean)
        if fitted.warp is not None:
            noise = noise / fitted.warp.slope(log.value).square().mean().sqrt()
            for step in range(len(mean)):
                mean[step], std[step] = fitted.warp.moments(mean[step].clone(), std[step].clone())
        read = torch.bincount(log.time - steps.start, minlength=len(steps)).cpu().numpy() > 0
        if (unread := unread_variance(mean.detach().mean(1).cpu().numpy(), read)).any():
            std = std.hypot(on_device(unread**0.5, std)[:, None])
        return Reconstruction(self._bounded(mean), std, self._suspect[steps.start : steps.stop], noise)


def _kriging(fitted: Fit, graph: Graph, like: Tensor) -> LocalKriging:
    nodes = fitted.nodes(Geometry(graph, like))
    return LocalKriging(nodes, fitted.process.shifted(None, like.dtype), fitted.setting)
