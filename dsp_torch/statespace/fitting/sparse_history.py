"""A log as a history: it describes the nodes, and cuts episodes for calibration."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device, precise
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.cycle import likeliest_frequency
from dsp_torch.statespace.fitting.calibration import Episode, evaluate
from dsp_torch.statespace.fitting.history import (
    FOR_SLOPES,
    LEAST_READINGS,
    NodeLookup,
    points_of,
    variable_correlation,
)
from dsp_torch.statespace.fitting.slopes import initial_slopes
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes, Setting
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.warp import Warp

_LOG_READINGS, _LONGEST_SERIES, _ORDINARY_READINGS = 512, 20_000, 4


class SparseHistory:
    """A log, too sparse to show patterns. Episodes are groups of its readings, fitted by likelihood.

    Attributes:
        raw: The readings as they were given.
        log: The same on the scale of the `warp`, and corrected for any errors of the sensors.
    """

    def __init__(
        self,
        raw: Measurements,
        geometry: Geometry,
        noise_std: float | None,
        warp: Warp | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        self.raw, self.log = raw, raw.warped(warp)
        self.geometry, self.noise_std, self.warp, self.regressors = geometry, noise_std, warp, regressors
        log, self._slopes = self.log, None
        if regressors is not None:
            self._slopes = initial_slopes(log[:: 1 + len(log) // FOR_SLOPES], regressors)
        self.evidence = len(log) / 10 if len(log) >= LEAST_READINGS else 0
        self.importance = torch.bincount(log.node, minlength=len(geometry.places)).cpu().numpy() ** 0.5
        self._squares = torch.full_like(log.value, torch.nan)
        values = precise(self._residuals())
        self._level = float(values.mean()) if len(log) else 0.0
        spread = float(values.std(correction=0)) if len(log) else 0.0
        sizes = max(spread, 2 * (noise_std or 0)), abs(self._level), 1.0
        self._unit = next(size for size in sizes if size > 1e-6 * abs(self._level))

    @property
    def values(self) -> Tensor:
        return self.raw.value

    def warped(self, warp: Warp, noise_std: float | None) -> "SparseHistory":
        return SparseHistory(self.raw, self.geometry, noise_std, warp, self.regressors)

    def likeliest_frequency(self) -> float:
        """The frequency of the strongest cycle in the variables' mean readings, with gaps interpolated."""
        if not self.evidence:
            return 0.0
        time, node, value = self._anomalies()
        span, series = np.arange(max(time[0], time[-1] - _LONGEST_SERIES), time[-1] + 1), []
        for variable in np.unique(variables := node % self.geometry.variables):
            steps, slot = np.unique(time[variables == variable], return_inverse=True)
            means = np.bincount(slot, value[variables == variable]) / np.bincount(slot)
            series.append(np.interp(span, steps, means))
        return likeliest_frequency(torch.from_numpy(np.stack(series, 1)))

    def correlation(self) -> Tensor:
        """The correlation between the variables, where they were read together, `[V, V]`."""
        (time, node, value), variables = self._anomalies(), self.geometry.variables
        slot = np.unique((time * len(self.importance) + node) // variables, return_inverse=True)[1]
        table = np.full((slot.max() + 1, variables), np.nan)
        table[slot, node % variables] = value
        return variable_correlation(torch.from_numpy(table))

    def _anomalies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each reading's step and node, and its departure from that node's shrunk mean."""
        time, node, value = (x.cpu().numpy() for x in (self.log.time, self.log.node, self._residuals()))
        value = value.astype(float) - self._level
        return time, node, value - (np.bincount(node, value) / (np.bincount(node) + 3))[node]

    def _residuals(self) -> Tensor:
        if self.regressors is None:
            return self.log.value
        return self.log.value - self._rows(self.log) @ self._slopes

    def _rows(self, log: Measurements) -> Any:
        covariates = None if log.covariates is None else log.covariates.T
        return self.regressors and self.regressors.rows(log.node, covariates)

    def statistics(self, frequency: float, without: Tensor | None = None) -> tuple[Setting, NodeLookup]:
        """A node's variance is that of its innovations, shrunk towards 1.

        The readings `without` are left out, so that an episode is not scored on its own statistics.
        """
        squares = self._squares if without is None else self._squares.index_fill(0, without, torch.nan)
        total, count = (
            weights.new_zeros(len(self.importance)).index_add(0, self.log.node, weights) + _ORDINARY_READINGS
            for weights in (squares.nan_to_num(), (~squares.isnan()).to(squares))
        )
        setting = Setting(self._level, self._unit, self.noise_std, precise(squares[:0]).new_tensor(frequency))
        slopes = None if self._slopes is None else self._slopes / self._unit
        setting = setting._replace(slopes=slopes, variables=self.geometry.variables)
        return setting, lambda geometry, index: Nodes.bare(geometry, index, (total / count)[index])

    def estimate_node_variances(self, process: FieldProcess, frequency: float, count: int) -> None:
        """Record the squared innovations of up to `count` episodes, to give each node's variance."""
        for rows in itertools.islice(self._groups(), min(count, 1 + 3 * (len(self.log) // _LOG_READINGS))):
            innovations = evaluate(process, self.episode(frequency, rows)).innovations
            self._squares[rows] = innovations.square().clamp_max(25).to(self._squares)
        self._squares /= self._squares.nanmean()

    def episodes(self, frequency: float, fleet_size: int | None) -> Iterator[Episode]:
        return (self.episode(frequency, rows) for rows in self._groups())

    def episode(self, frequency: float, rows: Tensor) -> Episode:
        (setting, nodes_at), part = self.statistics(frequency, rows), self.log[rows]
        readings = points_of(partial(nodes_at, self.geometry), part.time, part.node, self._rows(part))
        values, warp = (
            ((part.value - setting.level) / setting.unit).float(),
            self.warp and self.warp.at(part.node),
        )
        return Episode(setting, readings, readings, values, warp, own_noise=self.raw.noise_variance[rows])

    def _groups(self) -> Iterator[Tensor]:
        """The readings nearest to a random one: by a random mix of time and space, to cover all scales."""
        time, node, rng = self.log.time.cpu().numpy(), self.log.node.cpu().numpy(), np.random.default_rng(0)
        visited, slot = np.unique(node, return_inverse=True)
        while True:
            centre, time_scale = rng.integers(len(time)), 10 ** rng.uniform(-1, 2) / (1 + time[-1] - time[0])
            rows = np.arange(len(time))
            if len(time) > _LOG_READINGS:
                far = np.hypot(
                    self.geometry.distance_from(node[centre], visited)[slot],
                    time_scale * (time - time[centre]),
                )
                far *= rng.random(len(far)) ** -rng.choice([0, 0.5])
                rows = np.sort(np.argpartition(far, _LOG_READINGS)[:_LOG_READINGS])
            yield on_device(rows, self.log.value)
