"""From a history to a calibrated process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from dsp_torch._threads import one_thread
from dsp_torch._tree import joined
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.fitting.calibration import Diagnostics, Episode, Evaluation, calibrate, evaluate
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.fitting.history import NodeLookup
from dsp_torch.statespace.fitting.reduction import to_state_space
from dsp_torch.statespace.fitting.selection import TRIALS, History, select_frequency, select_warp, term_helps
from dsp_torch.statespace.fitting.sensors import estimated_errors, no_errors
from dsp_torch.statespace.fitting.sparse_history import SparseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference.sensor_errors import SensorErrors
from dsp_torch.statespace.inputs import Nodes, Setting
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.terms import TERMS
from dsp_torch.statespace.terms.patterns import Patterns
from dsp_torch.statespace.warp import Warp

_NODES_PER_BLOCK = 2**13
_UNCALIBRATED_ERROR = 0.2
_PRIOR_WEIGHT = 0.1  # Of the prior on the hyperparameters. It is divided by the amount of held-out data.
_SOME_GROUPS, _MOST_GROUPS = 3, 16  # Of readings, for the sensors' errors: while calibrating, and at the end.


class SideInformation(NamedTuple):
    """What is known beside the readings.

    Attributes:
        regressors: Those of any covariates.
        covariates: Those that change, `[H, N, C]`, for snapshots. A log carries its own.
        reference: The numbers of the sensors that are known to be true.
    """

    regressors: Regressors | None = None
    covariates: Tensor | None = None
    reference: tuple[int, ...] = ()


_NOTHING_ELSE = SideInformation()


@dataclass(frozen=True)
class Fit:
    """A calibrated model of one field.

    Attributes:
        process: The hyperparameters.
        setting: The history's statistics.
        nodes_at: Gives the `Nodes` at any indices.
        importance: Where readings gather, so that the basis should be finest, `[N]`.
        diagnostics: The results on held-out episodes.
        warp: If there is one, the process describes the warped field.
        error_variance: The MSE on held-out snapshots, in the setting's units; 0 for a log.
        regressors: Those of any covariates.
        sensor_errors: The gains and offsets, if a log names its sensors.
    """

    process: FieldProcess
    setting: Setting
    nodes_at: NodeLookup
    importance: np.ndarray
    diagnostics: Diagnostics
    warp: Warp | None = None
    error_variance: float = 0.0
    regressors: Regressors | None = None
    sensor_errors: SensorErrors | None = None

    def corrected(self, log: Measurements) -> Measurements:
        return log if self.sensor_errors is None else self.sensor_errors.corrected(log)

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        return {name: parameter.detach() for name, parameter in self.process.named_parameters()}

    def prior(self, geometry: Geometry, rank: int, offsets: FieldProcess | None = None) -> Prior:
        """The model at all nodes, in the dtype of `geometry`, with `offsets` on its hyperparameters."""
        process = self.process.shifted(offsets, geometry.places.dtype)
        nodes = self.nodes(geometry)
        return to_state_space(process, self.setting, nodes, geometry, rank, self.importance, self.regressors)

    def nodes(self, geometry: Geometry) -> Nodes:
        everywhere = torch.arange(len(geometry.places), device=geometry.places.device)
        return joined(self.nodes_at(geometry, part) for part in everywhere.split(_NODES_PER_BLOCK))


@torch.no_grad()
@one_thread()  # Episodes are small on any graph.
def fit(
    history: Tensor | Measurements,
    geometry: Geometry,
    fleet_size: int | None,
    noise_std: float | Sequence[float | None] | None,
    steps: int,
    hyperparameters: dict[str, Tensor] | None = None,
    may_warp: bool = True,
    side: SideInformation = _NOTHING_ELSE,
) -> Fit:
    """Calibrate on snapshots `[H, N·V]` or on a log for that many `steps`, from any `hyperparameters`.

    The model is calibrated for `fleet_size` moving sensors; or, with `None`, to fill the history's own gaps.
    """
    variables, regressors = geometry.variables, side.regressors
    process = FieldProcess(
        geometry.spacing, variables, 0 if regressors is None else regressors.weight.shape[0]
    )
    process = process.to(geometry.places.device, torch.float32)
    stated = list(noise_std) if isinstance(noise_std, Sequence) else [noise_std] * variables
    if variables == 1:
        source = _history(history, geometry, stated[0], None, side, fleet_size is None)
    else:
        source = _standardised(history, geometry, stated, process, fleet_size, may_warp and steps > 0, side)
    is_dense = isinstance(source, DenseHistory)
    process.log_noise.requires_grad_(None in stated and not (is_dense and fleet_size is not None))
    frequency, diagnostics, selected = 0.0, Diagnostics(), frozenset[str]()
    error_variance = _UNCALIBRATED_ERROR if is_dense else 0.0
    errors = no_errors(history, variables, side.reference) if isinstance(history, Measurements) else None
    if steps and source.evidence:
        kernel = cast(Patterns, process.kernel)
        if isinstance(source, DenseHistory):
            kernel.start_from(source.autocorrelation())
        if variables > 1:
            kernel.coregionalisation.start_from(source.correlation())
        elif may_warp:
            source = select_warp(process, source, fleet_size)
        frequency = select_frequency(process, source, fleet_size)
        prior_means = [parameter.detach().clone() for parameter in process.parameters()]
        for name, parameter in process.named_parameters():
            earlier = (hyperparameters or {}).get(name, parameter)
            parameter.copy_(earlier if earlier.shape == parameter.shape else parameter)
        stream, prior_weight = source.episodes(frequency, fleet_size), _PRIOR_WEIGHT / source.evidence

        def episodes(terms: frozenset[str], count: int | None = None) -> Iterator[Episode]:
            return (e._replace(setting=e.setting._replace(selected=terms)) for e in islice(stream, count))

        def correct_sensors(groups: int) -> None:
            nonlocal errors
            if errors is not None and len(errors.sensor) > 1 and isinstance(source, SparseHistory):
                errors = estimated_errors(process, source, frequency, errors, groups)
                source.log = errors.corrected(source.raw).warped(source.warp)

        optional = frozenset(name for name, term in TERMS.items() if term.optional and variables == 1)
        correct_sensors(_SOME_GROUPS)
        calibrate(process, episodes(optional), steps // 2, prior_means, prior_weight)
        trials = list(episodes(optional, min(1 + steps // 4, TRIALS)))
        selected = frozenset(name for name in optional if term_helps(process, name, trials))
        correct_sensors(_SOME_GROUPS)
        if isinstance(source, SparseHistory):
            source.estimate_node_variances(process, frequency, 3 * len(trials))
        calibrate(process, episodes(selected), steps - steps // 2, prior_means, prior_weight)
        correct_sensors(_MOST_GROUPS)
        evaluations = [evaluate(process, each) for each in episodes(selected, len(trials))]
        diagnostics = Diagnostics.of(evaluations)
        error_variance = _error_variance(evaluations) or error_variance
    setting, nodes_at = source.statistics(frequency)
    return Fit(
        process=process.requires_grad_(False),
        setting=setting._replace(selected=selected),
        nodes_at=nodes_at,
        importance=source.importance,
        diagnostics=diagnostics,
        warp=source.warp,
        error_variance=error_variance,
        regressors=regressors,
        sensor_errors=errors and errors.solved(),
    )


def _history(
    values: Tensor | Measurements,
    geometry: Geometry,
    noise_std: float | None,
    warp: Warp | None = None,
    side: SideInformation = _NOTHING_ELSE,
    to_map: bool = False,
) -> History:
    if isinstance(values, Measurements):
        return SparseHistory(values, geometry, noise_std, warp, side.regressors)
    return DenseHistory(values, geometry, noise_std, warp, side.regressors, side.covariates, to_map)


def _standardised(
    history: Tensor | Measurements,
    geometry: Geometry,
    noise_stds: list[float | None],
    process: FieldProcess,
    fleet_size: int | None,
    may_warp: bool,
    side: SideInformation,
) -> History:
    """Several variables on one scale. Each alone gives its warp, its units and the `process` its noise."""
    variables, like = geometry.variables, geometry.places.detach()
    single, warps, settings = Geometry(geometry.graph, like), [], []
    alone = FieldProcess(single.spacing).to(like.device, torch.float32)
    for variable, noise_std in enumerate(noise_stds):
        if isinstance(history, Measurements):
            own = history[history.node % variables == variable]
            source = _history(replace(own, node=own.node // variables), single, noise_std)
        else:
            source = _history(history[:, variable::variables], single, noise_std, to_map=fleet_size is None)
        if may_warp and source.evidence:
            source = select_warp(alone, source, fleet_size)
        stated = like.new_full((1,), torch.nan if noise_std is None else noise_std**2)
        warps.append(source.warp or replace(Warp.identity(like), noise_variance=stated))
        settings.append(source.statistics(0.0)[0])
    noise = torch.stack([alone.noise_variance(setting) for setting in settings])
    process.log_noise.copy_((noise / noise.mean()).log())
    warp = Warp.standardising(warps, [each.level for each in settings], [each.unit for each in settings])
    return _history(history, geometry, float(noise.mean().sqrt()), warp, side, fleet_size is None)


def _error_variance(evaluations: list[Evaluation]) -> float:
    """The median episode's MSE, which includes its targets' noise; 0 if there are no targets."""
    errors = torch.stack([each.errors.square().mean() for each in evaluations])
    return float(errors.nanmedian().nan_to_num())
