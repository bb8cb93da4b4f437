"""The tracker's map of a whole log, from past and future readings."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import effects_of
from dsp_torch.nn.estimators.kalman_history import TrustedHistory
from dsp_torch.nn.interfaces import Reconstruction
from dsp_torch.statespace import Fit, Measurements, Prior
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference.local import LocalKriging
from dsp_torch.statespace.inference.smoother import smooth
from dsp_torch.statespace.schedule import unread_variance


class Mapper:
    """A model fitted to a single run, and the maps that it makes of its N·V points.

    Args:
        history: The readings.
        graph: The nodes.
        fit_model: Calibrates on a history.
        bounded: Brings an estimate within the field's bounds.
    """

    def __init__(
        self,
        history: TrustedHistory,
        graph: Graph,
        fit_model: Callable[[TrustedHistory], tuple[Fit, Prior]],
        bounded: Callable[[Tensor], Tensor],
    ) -> None:
        self._history, self._graph, self._fit_model, self._bounded = history, graph, fit_model, bounded
        self._model = fit_model(history)

    def whole(self, samples: int = 0) -> Reconstruction:
        """The map from all the readings, with that many joint draws."""
        return self._mapped(*self._model, self._history.log, range(len(self._history.snapshots)), samples)

    def without(self, hidden: Tensor, steps: range) -> Reconstruction:
        """The map of those `steps` alone, from their readings that are not `hidden` `[T, N·V]`.

        A log keeps its hyperparameters, which say next to nothing of any one reading. Snapshots are fitted
        again, since their means and patterns would give the hidden values away.
        """
        rest = self._history.without(hidden)
        model, log = self._fit_model(rest) if self._history.is_dense else self._model, rest.log
        return self._mapped(*model, log[(log.time >= steps.start) & (log.time < steps.stop)], steps)

    def corrected(self) -> Tensor:
        """The trusted readings corrected for the sensors' gains and offsets, `[T, N·V]`."""
        return self._model[0].corrected(self._history.log).snapshots(*self._history.snapshots.shape)

    def _mapped(
        self, fitted: Fit, prior: Prior, log: Measurements, steps: range, samples: int = 0
    ) -> Reconstruction:
        kriging, log = partial(_kriging, fitted, self._graph, prior.mean), fitted.corrected(log)
        smoothed = smooth(
            prior,
            log.warped(fitted.warp),
            len(steps),
            steps.start,
            kriging,
            self._history.covariates,
            samples,
        )
        mean, std, variables = smoothed.mean, smoothed.variance.sqrt_(), prior.variables
        slope, draws = mean.new_ones(variables), smoothed.errors.add_(mean.detach())
        if fitted.warp is not None:
            squares, warp = fitted.warp.at(log.node).slope(log.value).square(), fitted.warp.everywhere(mean)
            slope = slope.scatter_reduce(0, log.node % variables, squares, "mean", include_self=False).sqrt()
            for step in range(len(mean)):
                mean[step], std[step] = warp.moments(mean[step].clone(), std[step].clone())
                draws[:, step] = warp.inverse(draws[:, step])
        if (unread := _unread_variances(mean, log, steps, variables)).any():
            std = std.hypot(on_device(unread**0.5, std).tile(self._graph.num_nodes))
            draws.unflatten(-1, (-1, variables)).add_(_unread_errors(unread, draws)[:, :, None])
        errors = fitted.sensor_errors
        if errors is not None and errors.shared_variance.any():
            std = std.hypot(errors.level_variance(mean).sqrt())
            shared = draws.new_empty(samples, 1, variables).normal_().tile(self._graph.num_nodes)
            draws.addcmul_(shared, errors.level_variance(mean).sqrt())
        noise = prior.noise_at(torch.arange(variables, device=mean.device)).sqrt().to(mean)
        return Reconstruction(
            estimate=self._bounded(mean),
            std=std,
            suspect=self._history.suspect[steps.start : steps.stop],
            noise_std=noise / slope,
            calibration=None if errors is None else errors.calibration(mean),
            effects=effects_of(prior, smoothed.coordinates, smoothed.coordinate_variance, slope),
            samples=self._bounded(draws) if samples else None,
        )


def _unread_variances(mean: Tensor, log: Measurements, steps: range, variables: int) -> np.ndarray:
    """`unread_variance` for each variable, `[T, V]`."""
    slots = (log.time - steps.start) * variables + log.node % variables
    read = torch.bincount(slots, minlength=len(steps) * variables).view(-1, variables).cpu().numpy() > 0
    levels = mean.detach().unflatten(1, (-1, variables)).mean(1).cpu().numpy()
    return np.stack([unread_variance(*pair) for pair in zip(levels.T, read.T, strict=True)], 1)


def _unread_errors(variance: np.ndarray, draws: Tensor) -> Tensor:
    """Draws `[n, T, V]` with that `variance`. The error at a phase is the same in every cycle."""
    return draws.new_empty(len(draws), 1, variance.shape[1]).normal_() * on_device(variance**0.5, draws)


def _kriging(fitted: Fit, graph: Graph, like: Tensor) -> LocalKriging:
    nodes = fitted.nodes(Geometry(graph, like, fitted.setting.variables))
    return LocalKriging(nodes, fitted.process.shifted(None, like.dtype), fitted.setting)
