"""The tracker's estimator: a Kalman filter on a model fitted to whatever has been read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import interval, node_weights, real_number, whole_number
from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch._memo import Memo, fingerprint
from dsp_torch._tree import map_tensors, split_runs, stack_runs
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority
from dsp_torch.nn.estimators.kalman_reconstruction import Mapper
from dsp_torch.nn.estimators.kalman_start import initial_belief
from dsp_torch.nn.estimators.kalman_update import anticipated, updated
from dsp_torch.nn.interfaces import Estimator, Forecast, Reconstruction
from dsp_torch.nn.readings import Readings, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.statespace import FieldProcess, Fit, Log, Prior, fit
from dsp_torch.statespace.fitting.histories import DenseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.buffer import ReadingBuffer, capacity
from dsp_torch.statespace.inference.faults import faulty
from dsp_torch.statespace.inference.posterior import Posterior
from dsp_torch.statespace.units import check_units
from dsp_torch.statespace.warp import Warp

_WARM_UP_READINGS, _WARM_UP_SNAPSHOTS = 20_000, (2, 64)
_SEEN_READINGS = 2**23  # At most this many set the range of trusted values and the nodes' features.
_STD_WORK = 2**28  # A standard deviation costs N R² a step, so larger graphs get fewer patterns.


class KalmanEstimator(Estimator[KalmanBelief]):
    """Fits a `FieldProcess` to the readings that exist, and tracks the field with a Kalman filter.

    If most nodes were often read, the model takes its patterns from the history. From a sparse log or from
    nothing, it starts with the graph's kernels alone and is refitted as readings come in. Calibration is a
    constant to autograd. Gradients reach the readings, the sensing filter, the history's end and the edges.

    Args:
        sensors: How many sensors to calibrate for.
        noise_std: The level of noise in the history and the readings. Estimated by default.
        rank: How many spatial patterns the filter tracks jointly. By default all on a graph of up to
            256 nodes, falling to 64 on the largest. What they leave out is tracked node by node.
        calibration_steps: Gradient steps on the history. With 0 the model keeps its initial
            hyperparameters and has no cycle.
        bounds: The least and the greatest value that the field can take; `None` for no limit on that side.
        learnable: Whether to train `offsets`: a `FieldProcess` whose parameters start at 0, and are added to
            the calibrated ones. They suit any field and graph.
        priority: How much the error at each node matters to the moves, `[N]`. All alike by default.
    """

    needs_snapshots = False

    def __init__(
        self,
        sensors: int,
        noise_std: float | None = None,
        rank: int | None = None,
        calibration_steps: int = 100,
        bounds: Sequence[float | None] | None = None,
        learnable: bool = False,
        priority: Any = None,
    ) -> None:
        super().__init__()
        self.sensors = whole_number("sensors", sensors, 1)
        self.noise_std = None if noise_std is None else real_number("noise_std", noise_std)
        self.rank = None if rank is None else whole_number("rank", rank, 2)
        self.calibration_steps = whole_number("calibration_steps", calibration_steps, 0)
        self.bounds = None if bounds is None else interval("bounds", bounds)
        self.learnable = learnable
        self.priority = None if priority is None else node_weights("priority", priority)
        self.offsets = FieldProcess().as_offsets() if learnable else None
        self._fits: Memo[Fit] = Memo(16)

    def extra_repr(self) -> str:
        names = "sensors", "noise_std", "rank", "calibration_steps", "bounds", "learnable"
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return settings if self.priority is None else f"{settings}, priority=[{len(self.priority)} weights]"

    @full_precision
    def start(self, history: Tensor, sensing: ChebFilter) -> KalmanBelief:
        if not (history.shape[-2] or sensing.is_identity):
            raise ValueError("sensors that read through a filter need a history of the field itself")
        shape, history = history.shape[:-2], at_least_single(history)
        runs = [self._start_run(run, sensing) for run in history.reshape(shape.numel(), *history.shape[-2:])]
        return self._batched(runs, shape)

    @takes_readings
    @full_precision
    def forward(self, belief: KalmanBelief, readings: Readings) -> KalmanBelief:
        return self._within_bounds(updated(belief, readings))

    def wait(self, belief: KalmanBelief, steps: int) -> KalmanBelief:
        return replace(belief, time=max(belief.time + steps, belief.posterior.state.time - 1))

    @full_precision
    def restart(self, belief: KalmanBelief, step: Tensor) -> KalmanBelief:
        if len(step.unique()) > 1:
            raise ValueError("the runs of a filter share one clock; train it on windows with batch_size 1")
        posterior = Posterior.stationary(belief.prior, int(step.max()) - 1)
        covariance = kalman.field_covariance(posterior.state, belief.prior, posterior.state.time)
        return self._within_bounds(replace(belief, retractable=None).with_posterior(posterior, covariance))

    @full_precision
    def learn(self, belief: KalmanBelief, sensing: ChebFilter) -> KalmanBelief:
        if belief.buffer is None or not belief.buffer.needs_refit:
            return belief
        shape = belief.variance_scale.shape
        return self._batched([self._refitted(run, sensing) for run in split_runs(belief, shape)], shape)

    @full_precision
    def anticipate(self, belief: KalmanBelief, nodes: Tensor, observed: Tensor) -> KalmanBelief:
        return self._within_bounds(anticipated(belief, nodes, observed))

    @full_precision
    def forecast(self, belief: KalmanBelief, steps: int) -> Forecast:
        estimates, stds = [], []
        for _ in range(steps):
            belief = self._within_bounds(belief.with_posterior(*belief.predicted()))
            estimates.append(belief.estimate)
            stds.append(belief.std)
        return Forecast(torch.stack(estimates, -2), torch.stack(stds, -2))

    @full_precision
    def reconstruct(self, x: Tensor, graph: Graph) -> Reconstruction:
        shape, x = x.shape[:-2], at_least_single(x)
        return stack_runs([self.mapper(run, graph).whole() for run in x.reshape(-1, *x.shape[-2:])], shape)

    def mapper(self, run: Tensor, graph: Graph) -> Mapper:
        """The model that `reconstruct` fits to a single run `[T, N]`, which can also check its own map."""
        return Mapper(run, graph, partial(self._fitted, graph=graph, fleet=False), self.bounded)

    def bounded(self, estimate: Tensor) -> Tensor:
        """The nearest values within the bounds, which are never further from the truth."""
        return estimate if self.bounds is None else estimate.clamp(*self.bounds)

    def _batched(self, runs: list[KalmanBelief], shape: torch.Size) -> KalmanBelief:
        if self.priority is not None:
            if len(self.priority) != (nodes := len(runs[0].estimate)):
                raise ValueError(f"priority has {len(self.priority)} weights for {nodes} nodes")
            runs = [replace(run, priority=Priority.of(self.priority, run.prior.basis)) for run in runs]
        return self._within_bounds(_stacked(runs, shape))

    def _within_bounds(self, belief: KalmanBelief) -> KalmanBelief:
        return replace(belief, estimate=self.bounded(belief.estimate))

    def _start_run(self, history: Tensor, sensing: ChebFilter) -> KalmanBelief:
        if (suspect := faulty(history.detach())).any():
            history = history.masked_fill(suspect, torch.nan)
        time, nodes = len(history) - 1, history.shape[1]
        if DenseHistory.suits(history):
            fitted, prior = self._fitted(history, sensing.graph, sensing.is_identity)
            seen = _last(history.detach(), max(_SEEN_READINGS // nodes, 8))
            recent = _last(history, int(np.clip(_WARM_UP_READINGS // nodes, *_WARM_UP_SNAPSHOTS)))
            return initial_belief(prior, fitted, seen, recent, time, sensing)
        log = Log.of(history.detach())
        if len(log) and log.value.min() == log.value.max():
            # One value throughout, from dry gauges or a stuck logger, tells the level and nothing more.
            log = read = log[-1:]
        else:
            read = Log.of(history)
        fitted, prior = self._fitted(log, sensing.graph, sensing.is_identity)
        belief = initial_belief(prior, fitted, log, read, time, sensing)
        if len(log) > capacity(self.sensors) or not sensing.is_identity:
            return belief
        buffer = ReadingBuffer(log, capacity(self.sensors), fitted.hyperparameters, len(log), len(log))
        return replace(belief, buffer=buffer)

    def _refitted(self, belief: KalmanBelief, sensing: ChebFilter) -> KalmanBelief:
        """A single run, refitted to its buffered readings and filtered again."""
        buffer = belief.buffer
        assert buffer is not None
        log = buffer.log[~buffer.log.value.isnan()]
        fitted, prior = self._fitted(log, sensing.graph, True, buffer.hyperparameters)
        buffer = replace(buffer, hyperparameters=fitted.hyperparameters, received_at_fit=buffer.received)
        fresh = initial_belief(prior, fitted, log, log, belief.time, sensing)
        detector = replace(belief.detector, max_innovation=fresh.detector.max_innovation)
        return replace(fresh, detector=detector, buffer=buffer, failures=belief.failures)

    def _fitted(
        self,
        history: Tensor | Log,
        graph: Graph,
        may_warp: bool = True,
        hyperparameters: dict[str, Tensor] | None = None,
        fleet: bool = True,
    ) -> tuple[Fit, Prior]:
        like = history.value if isinstance(history, Log) else history
        check_units(like, running=hyperparameters is not None)
        nodes, steps = graph.num_nodes, self.calibration_steps
        rank = self.rank or int(np.clip((_STD_WORK / nodes) ** 0.5, np.clip(self.sensors, 64, 256), 256))
        key, steps = None, steps if hyperparameters is None else steps // 3
        if self.learnable or graph.learnable:  # Training meets the same histories again.
            columns = vars(history).values() if isinstance(history, Log) else [history]
            key = graph, may_warp, fleet, fingerprint(*columns, *(hyperparameters or {}).values())
        if (fitted := self._fits.get(key)) is None:
            with torch.inference_mode(False), torch.no_grad():
                history = map_tensors(
                    lambda x: x.detach().clone() if key or x.is_inference() else x.detach(), history
                )
                geometry = Geometry(graph, like)
                fitted = fit(
                    history, geometry, self.sensors * fleet, self.noise_std, steps, hyperparameters, may_warp
                )
                if key is None:
                    return fitted, fitted.prior(geometry, rank)
            self._fits.put(key, fitted)
        return fitted, fitted.prior(Geometry(graph, like), rank, self.offsets)


def _last(history: Tensor, count: int) -> Log:
    return Log.of(history[-count:], max(0, len(history) - count))


def _stacked(runs: list[KalmanBelief], shape: torch.Size) -> KalmanBelief:
    """One batch. It learns while running only if all its runs do."""
    if any(run.warp for run in runs):
        runs = [replace(run, warp=run.warp or Warp.identity(run.estimate)) for run in runs]
    buffers = [run.buffer for run in runs if run.buffer is not None]
    if len(buffers) < len(runs):
        return stack_runs([replace(run, buffer=None) for run in runs], shape)
    longest = max(len(buffer.log) for buffer in buffers)
    runs = [replace(run, buffer=buffer.padded_to(longest)) for run, buffer in zip(runs, buffers, strict=True)]
    return stack_runs(runs, shape)
