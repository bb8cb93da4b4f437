"""From a history to a calibrated process."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from dsp_torch._tree import joined
from dsp_torch.statespace.calibration import Check, calibrate, evaluate
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.histories import DenseHistory, Describe, SparseHistory
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess, Setting
from dsp_torch.statespace.reduction import to_state_space
from dsp_torch.statespace.selection import TRIALS, History, drift_pays, useful_frequency, useful_warp
from dsp_torch.statespace.warp import Warp

_NODES_PER_BLOCK = 2**13
_PULL = 0.1  # Towards the starting values; divided by the evidence, in held-out snapshots.


@dataclass(frozen=True)
class Fit:
    """A calibrated model of one field.

    Attributes:
        process: The hyperparameters.
        setting: What they take as given.
        describe: Gives the `Nodes` at any indices.
        importance: Where readings gather, so that the basis should be finest, `[N]`.
        check: How it did on further episodes.
        warp: The process describes the field under this, if not the field itself.
    """

    process: FieldProcess
    setting: Setting
    describe: Describe
    importance: np.ndarray
    check: Check
    warp: Warp | None = None

    @property
    def hyperparameters(self) -> Tensor:
        return parameters_to_vector(self.process.parameters()).detach()

    def prior(self, geometry: Geometry, rank: int, offsets: FieldProcess | None = None) -> Prior:
        """The model at all nodes, in the dtype of `geometry`, with `offsets` on its hyperparameters."""
        process = self.process.shifted(offsets, geometry.places.dtype)
        everywhere = torch.arange(len(geometry.places), device=geometry.places.device)
        nodes = joined(self.describe(geometry, part) for part in everywhere.split(_NODES_PER_BLOCK))
        return to_state_space(process, self.setting, nodes, geometry, rank, self.importance)


@torch.no_grad()
def fit(
    history: Tensor | Log,
    geometry: Geometry,
    sensors: int,
    noise_std: float | None,
    steps: int,
    hyperparameters: Tensor | None = None,
    may_warp: bool = True,
) -> Fit:
    """Calibrate on snapshots `[H, N]` or on a log, for that many `steps`, going on from `hyperparameters`."""
    source: History = (
        SparseHistory(history, geometry, noise_std)
        if isinstance(history, Log)
        else DenseHistory(history, geometry, noise_std)
    )
    process = FieldProcess(geometry.spacing).to(geometry.places.device, torch.float32)
    process.log_noise.requires_grad_(source.noise_std is None)
    frequency, check, drifts, warp = 0.0, Check(), False, None
    if steps and source.evidence:
        if may_warp:
            warp, source = useful_warp(process, source, sensors)
        frequency = useful_frequency(process, source, sensors)
        usual = parameters_to_vector(process.parameters())
        if hyperparameters is not None:
            vector_to_parameters(hyperparameters.float().clone(), process.parameters())
        plain, pull = source.episodes(frequency, sensors), _PULL / source.evidence
        drifting = (episode._replace(setting=episode.setting._replace(drifts=True)) for episode in plain)
        calibrate(process, drifting, steps // 2, usual, pull)

        trials = list(itertools.islice(drifting, min(1 + steps // 4, TRIALS)))
        drifts = drift_pays(process, trials)
        if isinstance(source, SparseHistory):
            source.note_innovations(process, frequency, 3 * len(trials))
        episodes = drifting if drifts else plain
        calibrate(process, episodes, steps - steps // 2, usual, pull)
        check = Check.of([evaluate(process, episode) for episode in itertools.islice(episodes, len(trials))])
    setting, describe = source.survey(frequency)
    setting = setting._replace(drifts=drifts)
    return Fit(process.requires_grad_(False), setting, describe, source.importance, check, warp)
