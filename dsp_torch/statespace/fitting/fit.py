"""From a history to a calibrated process."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dsp_torch._threads import one_thread
from dsp_torch._tree import joined
from dsp_torch.statespace.fitting.calibration import Diagnostics, Episode, Evaluation, calibrate, evaluate
from dsp_torch.statespace.fitting.histories import DenseHistory, NodeLookup, SparseHistory
from dsp_torch.statespace.fitting.reduction import to_state_space
from dsp_torch.statespace.fitting.selection import TRIALS, History, select_frequency, select_warp, term_helps
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes, Setting
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.terms import TERMS
from dsp_torch.statespace.terms.patterns import Patterns
from dsp_torch.statespace.warp import Warp

_NODES_PER_BLOCK = 2**13
_UNCALIBRATED_ERROR = 0.2
_PRIOR_WEIGHT = 0.1  # Of the prior on the hyperparameters. It is divided by the amount of held-out data.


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
    """

    process: FieldProcess
    setting: Setting
    nodes_at: NodeLookup
    importance: np.ndarray
    diagnostics: Diagnostics
    warp: Warp | None = None
    error_variance: float = 0.0

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        return {name: parameter.detach() for name, parameter in self.process.named_parameters()}

    def prior(self, geometry: Geometry, rank: int, offsets: FieldProcess | None = None) -> Prior:
        """The model at all nodes, in the dtype of `geometry`, with `offsets` on its hyperparameters."""
        process = self.process.shifted(offsets, geometry.places.dtype)
        return to_state_space(process, self.setting, self.nodes(geometry), geometry, rank, self.importance)

    def nodes(self, geometry: Geometry) -> Nodes:
        everywhere = torch.arange(len(geometry.places), device=geometry.places.device)
        return joined(self.nodes_at(geometry, part) for part in everywhere.split(_NODES_PER_BLOCK))


@torch.no_grad()
@one_thread()  # Episodes are small on any graph.
def fit(
    history: Tensor | Log,
    geometry: Geometry,
    sensors: int,
    noise_std: float | None,
    steps: int,
    hyperparameters: dict[str, Tensor] | None = None,
    may_warp: bool = True,
) -> Fit:
    """Calibrate on snapshots `[H, N]` or on a log for that many `steps`, from any `hyperparameters`.

    With no `sensors`, the model is to fill the history's own gaps.
    """
    source: History = (
        SparseHistory(history, geometry, noise_std)
        if isinstance(history, Log)
        else DenseHistory(history, geometry, noise_std)
    )
    process = FieldProcess(geometry.spacing).to(geometry.places.device, torch.float32)
    process.log_noise.requires_grad_(source.noise_std is None or (noise_std is None and not sensors))
    frequency, diagnostics, warp, selected = 0.0, Diagnostics(), None, frozenset[str]()
    error_variance = _UNCALIBRATED_ERROR if isinstance(source, DenseHistory) else 0.0
    if steps and source.evidence:
        if isinstance(source, DenseHistory):
            cast(Patterns, process.kernel).start_from(source.autocorrelation())
        if may_warp:
            warp, source = select_warp(process, source, sensors)
        frequency = select_frequency(process, source, sensors)
        prior_means = [parameter.detach().clone() for parameter in process.parameters()]
        for name, parameter in process.named_parameters():
            parameter.copy_((hyperparameters or {}).get(name, parameter))
        stream, prior_weight = source.episodes(frequency, sensors), _PRIOR_WEIGHT / source.evidence

        def episodes(terms: frozenset[str], count: int | None = None) -> Iterator[Episode]:
            return (e._replace(setting=e.setting._replace(selected=terms)) for e in islice(stream, count))

        optional = frozenset(name for name, term in TERMS.items() if term.optional)
        calibrate(process, episodes(optional), steps // 2, prior_means, prior_weight)
        trials = list(episodes(optional, min(1 + steps // 4, TRIALS)))
        selected = frozenset(name for name in optional if term_helps(process, name, trials))
        if isinstance(source, SparseHistory):
            source.estimate_node_variances(process, frequency, 3 * len(trials))
        calibrate(process, episodes(selected), steps - steps // 2, prior_means, prior_weight)
        evaluations = [evaluate(process, each) for each in episodes(selected, len(trials))]
        diagnostics = Diagnostics.of(evaluations)
        error_variance = _error_variance(evaluations) or error_variance
    setting, nodes_at = source.statistics(frequency)
    setting = setting._replace(selected=selected)
    return Fit(
        process.requires_grad_(False), setting, nodes_at, source.importance, diagnostics, warp, error_variance
    )


def _error_variance(evaluations: list[Evaluation]) -> float:
    """The median episode's MSE, which includes its targets' noise; 0 if there are no targets."""
    errors = torch.stack([each.errors.square().mean() for each in evaluations])
    return float(errors.nanmedian().nan_to_num())
