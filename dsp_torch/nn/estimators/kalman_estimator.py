"""The tracker's estimator: a Kalman filter on a model fitted to whatever has been read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import for_each_variable, interval, node_weights, real_number, whole_number
from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch._memo import Memo, fingerprint
from dsp_torch._tree import map_tensors, split_runs, stack_runs
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority
from dsp_torch.nn.estimators.kalman_history import TrustedHistory, numbered
from dsp_torch.nn.estimators.kalman_reconstruction import Mapper
from dsp_torch.nn.estimators.kalman_sensors import with_sensor_errors
from dsp_torch.nn.estimators.kalman_start import initial_belief
from dsp_torch.nn.estimators.kalman_update import anticipated, updated
from dsp_torch.nn.interfaces import Estimator, Forecast, Reconstruction
from dsp_torch.nn.log import Log
from dsp_torch.nn.readings import Readings, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.statespace import FieldProcess, Fit, Measurements, Prior, fit
from dsp_torch.statespace.covariates import CovariateMoments, Regressors
from dsp_torch.statespace.fitting.fit import SideInformation
from dsp_torch.statespace.fitting.sensors import no_errors
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.buffer import ReadingBuffer, capacity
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
        noise_std: The level of noise in the history and the readings, or a list with one for each variable.
            Estimated by default.
        rank: How many spatial patterns the filter tracks jointly. By default all on a graph of up to
            256 nodes, falling to 64 on the largest. What they leave out is tracked node by node.
        calibration_steps: Gradient steps on the history. With 0 the model keeps its initial
            hyperparameters and has no cycle. Several variables get half as many again.
        bounds: The least and the greatest value that the field can take; `None` for no limit on that side.
            For several variables, also a list of such pairs.
        learnable: Whether to train `offsets`: a `FieldProcess` whose parameters start at 0, and are added to
            the calibrated ones. They suit any field and graph.
        priority: How much the error at each node matters to the moves, `[N]`. All alike by default.
        variables: V, if values have a last axis of variables.
        reference: The sensors that are known to be true, by number or by their ids in a `Log`. They pin the
            field's level and scale. By default the fleet as a whole does.
    """

    needs_snapshots, takes_covariates, takes_log = False, True, True

    def __init__(
        self,
        sensors: int,
        noise_std: float | Sequence[float | None] | None = None,
        rank: int | None = None,
        calibration_steps: int = 100,
        bounds: Sequence[Any] | None = None,
        learnable: bool = False,
        priority: Any = None,
        variables: int | None = None,
        reference: Sequence[int | str] = (),
    ) -> None:
        super().__init__()
        self.sensors = whole_number("sensors", sensors, 1)
        self.num_variables = None if variables is None else whole_number("variables", variables, 1)
        self.noise_std = for_each_variable("noise_std", noise_std, variables, real_number)
        self.reference = [
            each if isinstance(each, str) else int(each) for each in np.ravel(np.array(reference, object))
        ]
        self.rank = None if rank is None else whole_number("rank", rank, 2)
        self.calibration_steps = whole_number("calibration_steps", calibration_steps, 0)
        self.bounds = for_each_variable("bounds", bounds, variables, interval, depth=1)
        self.learnable = learnable
        self.priority = None if priority is None else node_weights("priority", priority)
        self.offsets = FieldProcess().as_offsets() if learnable else None
        self._fits: Memo[Fit] = Memo(16)

    def extra_repr(self) -> str:
        names = "sensors", "noise_std", "rank", "calibration_steps", "bounds", "learnable"
        names += tuple(name for name in ("num_variables", "reference") if getattr(self, name))  # type: ignore[assignment]
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return settings if self.priority is None else f"{settings}, priority=[{len(self.priority)} weights]"

    @full_precision
    def start(
        self, history: Tensor | Log, sensing: ChebFilter, covariates: Tensor | None = None, like: Any = None
    ) -> KalmanBelief:
        if not sensing.is_identity:
            if self._variables > 1 or covariates is not None:
                raise ValueError("several variables and covariates need sensors that read single nodes")
            if isinstance(history, Tensor) and not history.shape[-2]:
                raise ValueError("sensors that read through a filter need a history of the field itself")
        runs, shape = self._runs(history, sensing.graph, covariates, like)
        return self._batched([self._start_run(run, sensing) for run in runs], shape)

    @takes_readings
    @full_precision
    def forward(self, belief: KalmanBelief, readings: Readings) -> KalmanBelief:
        belief = with_sensor_errors(belief, readings, numbered(self.reference))
        return self._within_bounds(updated(belief, readings))

    def wait(self, belief: KalmanBelief, steps: int) -> KalmanBelief:
        return replace(belief, time=max(belief.time + steps, belief.posterior.state.time - 1))

    @full_precision
    def restart(self, belief: KalmanBelief, step: Tensor) -> KalmanBelief:
        if len(step.unique()) > 1:
            raise ValueError("the runs of a filter share one clock; train it on windows with batch_size 1")
        posterior = Posterior.stationary(belief.prior, int(step.max()) - 1)
        covariance = kalman.field_covariance(posterior.state, belief.prior, posterior.state.time)
        return self._within_bounds(
            replace(belief, retractable=None, sensor_errors=None).with_posterior(posterior, covariance)
        )

    @full_precision
    def learn(
        self, belief: KalmanBelief, sensing: ChebFilter, covariates: Tensor | None = None
    ) -> KalmanBelief:
        if belief.buffer is None or not (belief.buffer.needs_refit or _reads_a_new_variable(belief)):
            return belief
        shape = belief.variance_scale.shape
        runs = split_runs((belief, covariates), shape)
        return self._batched([self._refitted(run, sensing, now) for run, now in runs], shape)

    @full_precision
    def anticipate(
        self, belief: KalmanBelief, nodes: Tensor, heard: Tensor, covariates: Tensor | None = None
    ) -> KalmanBelief:
        return self._within_bounds(anticipated(belief.given(covariates), nodes, heard))

    @full_precision
    def forecast(self, belief: KalmanBelief, steps: int, covariates: Tensor | None = None) -> Forecast:
        # One block, since small tensors that outlive each step's large ones would fragment the heap.
        moments = belief.estimate.new_empty(2, *belief.estimate.shape[:-1], steps, belief.estimate.shape[-1])
        for step in range(steps):
            belief = belief.given(None if covariates is None else covariates[..., step, :, :])
            belief = self._within_bounds(belief.with_posterior(*belief.predicted()))
            moments[..., step, :] = torch.stack([belief.estimate, belief.std])
        return Forecast(*moments)

    @full_precision
    def reconstruct(
        self,
        x: Tensor | Log,
        graph: Graph,
        covariates: Tensor | None = None,
        samples: int = 0,
        like: Any = None,
    ) -> Reconstruction:
        runs, shape = self._runs(x, graph, covariates, like)
        return stack_runs([self._mapper(run, graph).whole(samples) for run in runs], shape)

    def mapper(
        self, run: Tensor | Log, graph: Graph, covariates: Tensor | None = None, like: Any = None
    ) -> Mapper:
        """The model that `reconstruct` fits to a single run `[T, N·V]`, which can also check its own map."""
        return self._mapper(self._runs(run, graph, covariates, like)[0][0], graph)

    def bounded(self, estimate: Tensor) -> Tensor:
        """The nearest values within the bounds, which are never further from the truth."""
        if not isinstance(self.bounds, list):
            return estimate if self.bounds is None else estimate.clamp(*self.bounds)
        ends = estimate.new_tensor([pair or (-torch.inf, torch.inf) for pair in self.bounds])
        return estimate.clamp(*ends.T.tile(estimate.shape[-1] // len(ends)))

    @property
    def _variables(self) -> int:
        return self.num_variables or 1

    def _runs(
        self, history: Tensor | Log, graph: Graph, covariates: Tensor | None, like: Any
    ) -> tuple[list[TrustedHistory], torch.Size]:
        if isinstance(history, Log):
            shape, pairs = torch.Size(), [(history, covariates)]
            like = at_least_single(torch.zeros(()) if like is None else like)
        else:
            shape, like = history.shape[:-2], at_least_single(history)
            pairs = split_runs((like, covariates), shape)
        trusted = (
            TrustedHistory.of(
                run, graph, self._variables, map_tensors(at_least_single, own), self.reference, like
            )
            for run, own in pairs
        )
        return list(trusted), shape

    def _mapper(self, history: TrustedHistory, graph: Graph) -> Mapper:
        return Mapper(history, graph, partial(self._fitted_to, graph=graph, steers=False), self.bounded)

    def _batched(self, runs: list[KalmanBelief], shape: torch.Size) -> KalmanBelief:
        weights, nodes = self.priority, len(runs[0].estimate) // self._variables
        if weights is None and runs[0].prior.regressors is not None:
            weights = runs[0].estimate.new_ones(nodes)
        if weights is not None:
            if len(weights) != nodes:
                raise ValueError(f"priority has {len(weights)} weights for {nodes} nodes")
            runs = [replace(run, priority=Priority.of(weights, run.prior.basis)) for run in runs]
        return self._within_bounds(_stacked(runs, shape))

    def _within_bounds(self, belief: KalmanBelief) -> KalmanBelief:
        return replace(belief, estimate=self.bounded(belief.estimate))

    def _start_run(self, history: TrustedHistory, sensing: ChebFilter) -> KalmanBelief:
        (steps, points), graph = history.snapshots.shape, sensing.graph
        latest = None if history.covariates is None else history.covariates[-1]
        if history.is_dense:
            fitted, prior = self._fitted_to(history, graph, sensing.is_identity)
            seen = map_tensors(Tensor.detach, history.last(max(_SEEN_READINGS // points, 8)))
            recent = history.last(int(np.clip(_WARM_UP_READINGS // points, *_WARM_UP_SNAPSHOTS)))
            return initial_belief(prior.given(latest), fitted, seen, recent, steps - 1, sensing)
        read, moments = history.log, history.moments
        if len(read) and read.value.min() == read.value.max():
            # One value throughout, from dry gauges or a stuck logger, tells the level and nothing more.
            read = map_tensors(Tensor.detach, read[-1:])
        log = map_tensors(Tensor.detach, read)
        fitted, prior = self._fitted(log, graph, moments, history.reference, sensing.is_identity)
        belief = initial_belief(prior.given(latest), fitted, log, read, steps - 1, sensing)
        most, all_read = (
            capacity(self.sensors * self._variables),
            len((log.node % self._variables).unique()) == self._variables,
        )
        if (len(log) > most and all_read) or not sensing.is_identity:
            return belief
        return replace(
            belief,
            buffer=ReadingBuffer(log[-most:], most, fitted.hyperparameters, len(log), len(log), moments),
        )

    def _refitted(self, belief: KalmanBelief, sensing: ChebFilter, covariates: Tensor | None) -> KalmanBelief:
        """A single run, refitted to its buffered readings and filtered again."""
        buffer, errors = belief.buffer, belief.sensor_errors
        assert buffer is not None
        log = buffer.log[~buffer.log.value.isnan()]
        reference = numbered(self.reference) if errors is None else tuple(errors.reference.tolist())
        fitted, prior = self._fitted(
            log, sensing.graph, buffer.moments, reference, True, buffer.hyperparameters
        )
        buffer = replace(buffer, hyperparameters=fitted.hyperparameters, received_at_fit=buffer.received)
        fresh = initial_belief(prior.given(covariates), fitted, log, log, belief.time, sensing)
        detector = belief.detector.with_record_of(fresh.detector)  # type: ignore[arg-type]
        return replace(fresh, detector=detector, buffer=buffer, failures=belief.failures)

    def _fitted_to(
        self, history: TrustedHistory, graph: Graph, may_warp: bool = True, steers: bool = True
    ) -> tuple[Fit, Prior]:
        """Fit to the snapshots if they are dense, and else to the log. Sensor errors come from the log."""
        common = graph, history.moments, history.reference, may_warp
        if not history.is_dense:
            return self._fitted(history.log, *common, steers=steers)
        snapshots, errors = history.snapshots, None
        if history.sensors_overlap:
            errors = self._fitted(history.log, *common, hyperparameters={})[0].sensor_errors
        elif history.listed is not None:
            errors = no_errors(history.listed, self._variables, history.reference)
            errors = errors and errors.solved()
        if errors is not None:
            snapshots = errors.corrected(history.log).snapshots(*snapshots.shape)
        fitted, prior = self._fitted(snapshots, *common, steers=steers, covariates=history.covariates)
        return replace(fitted, sensor_errors=errors), prior

    def _fitted(
        self,
        history: Tensor | Measurements,
        graph: Graph,
        moments: CovariateMoments | None,
        reference: tuple[int, ...],
        may_warp: bool,
        hyperparameters: dict[str, Tensor] | None = None,
        steers: bool = True,
        covariates: Tensor | None = None,
    ) -> tuple[Fit, Prior]:
        """Calibrate, briefly if from `hyperparameters`; for filling gaps unless the model `steers`."""
        like, variables = history.value if isinstance(history, Measurements) else history, self._variables
        for variable in range(variables):
            own = (
                history.value[history.node % variables == variable]
                if isinstance(history, Measurements)
                else history[:, variable::variables]
            )
            check_units(own, running=hyperparameters is not None)
        points, steps = graph.num_nodes * variables, self.calibration_steps * min(variables + 1, 3) // 2
        rank = self.rank or int(np.clip((_STD_WORK / points) ** 0.5, np.clip(self.sensors, 64, 256), 256))
        key, steps = None, steps if hyperparameters is None else steps // 3
        if self.learnable or graph.learnable:  # Training meets the same histories again.
            tensors: list[Tensor] = []
            map_tensors(tensors.append, (history, covariates, hyperparameters))
            key = graph, may_warp, steers, fingerprint(*tensors)
        if (fitted := self._fits.get(key)) is None:
            with torch.inference_mode(False), torch.no_grad():
                history, moments, covariates = map_tensors(
                    lambda x: x.detach().clone() if key or x.is_inference() else x.detach(),
                    (history, moments, covariates),
                )
                geometry = Geometry(graph, like, variables)
                side = SideInformation(
                    Regressors.of(graph.covariates, moments, variables, like), covariates, reference
                )
                fleet_size = self.sensors if steers else None
                fitted = fit(
                    history, geometry, fleet_size, self.noise_std, steps, hyperparameters, may_warp, side
                )
                if key is None:
                    return fitted, fitted.prior(geometry, rank)
            self._fits.put(key, fitted)
        return fitted, fitted.prior(Geometry(graph, like, variables), rank, self.offsets)


def _reads_a_new_variable(belief: KalmanBelief) -> bool:
    """Whether a variable has had its first readings, so that the model does not know its units yet."""
    variables, buffer = belief.prior.variables, belief.buffer
    if variables == 1 or buffer is None or not (new := buffer.received - buffer.received_at_fit):
        return False
    kinds = (buffer.log.node % variables).where(~buffer.log.value.isnan(), -1)
    return not torch.isin(
        kinds[..., -new:], torch.nn.functional.pad(kinds[..., :-new], (0, 1), value=-1)
    ).all()


def _stacked(runs: list[KalmanBelief], shape: torch.Size) -> KalmanBelief:
    """The runs as one batch, which is refitted while running only if all of them would be."""
    if any(run.warp for run in runs):
        runs = [replace(run, warp=run.warp or Warp.identity(run.estimate)) for run in runs]
    buffers = [run.buffer for run in runs if run.buffer is not None]
    if len(buffers) < len(runs):
        return stack_runs([replace(run, buffer=None) for run in runs], shape)
    longest = max(len(buffer.log) for buffer in buffers)
    runs = [replace(run, buffer=buffer.padded_to(longest)) for run, buffer in zip(runs, buffers, strict=True)]
    return stack_runs(runs, shape)
