"""Snapshots as a history: they describe the nodes, and give episodes for calibration."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device, precise
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.cycle import likeliest_frequency
from dsp_torch.statespace.fitting.calibration import Episode
from dsp_torch.statespace.fitting.climatology import Climatology
from dsp_torch.statespace.fitting.completion import filled_snapshots
from dsp_torch.statespace.fitting.history import (
    FOR_SLOPES,
    LEAST_READINGS,
    NodeLookup,
    points_of,
    variable_correlation,
)
from dsp_torch.statespace.fitting.noise import estimate_noise_std
from dsp_torch.statespace.fitting.slopes import initial_slopes, trend
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.warp import Warp

_SAMPLE, _LARGEST_AREA = 512, 2**15  # Nodes: for the patterns, and for episodes to be drawn from.
_WALK_READINGS, _LONGEST_WALK, _MOST_WALKERS = 320, 48, 40
_TARGETS, _TARGET_NODES = 320, 160
_GAP_STEPS, _GAP_NODES, _GAP_READINGS, _GAP_REACH = 96, 48, 448, 5
_HIDDEN, _GAP_THINNING = 0.05, 0.05
_UNREAD_VARIABLES = 0.25  # The share that walkers lack, so that one variable must inform another.


class DenseHistory:
    """Snapshots in which most nodes were often read.

    Episodes replay held-out snapshots: patterns come from two thirds, and random walks read the other.
    Gaps are filled to compute the patterns, but are never a reading or a target. The patterns are those of
    what the covariates leave unexplained.

    Attributes:
        values: The snapshots as they were given.
        to_map: Whether the model is for these snapshots' own gaps, rather than for later steps.
    """

    def __init__(
        self,
        snapshots: Tensor,
        geometry: Geometry,
        noise_std: float | None,
        warp: Warp | None = None,
        regressors: Regressors | None = None,
        covariates: Tensor | None = None,
        to_map: bool = False,
    ) -> None:
        nodes, kept = geometry.graph.num_nodes, ~snapshots.isnan().all(1)
        self.values, self.geometry, self._time = snapshots, geometry, kept.nonzero()[:, 0]
        self.warp, self.regressors, self._covariates = warp, regressors, covariates
        self.to_map = to_map
        self.slopes: Tensor | None = None
        if warp is not None:
            snapshots = warp.everywhere(snapshots)(snapshots)
        if regressors is not None:
            self.slopes = initial_slopes(_sampled(snapshots, geometry, covariates), regressors)
            snapshots = snapshots - trend(regressors, self.slopes, covariates)
        self._folds: dict[float, list[tuple[Setting, NodeLookup]]] = {}
        self._x = snapshots if kept.all() else snapshots[kept]
        self._x, self._filled = _without_flat_nodes(self._x, geometry, to_map)
        self.evidence = len(self._x) // 3 if len(self._x) >= 5 else 0
        self.importance = np.zeros(snapshots.shape[1])
        order = np.random.default_rng(0).permutation(nodes)
        self._area = np.sort(order[:_LARGEST_AREA])
        sample = on_device(geometry.points_at(np.sort(order[: _SAMPLE // geometry.variables])), snapshots)
        at_points = precise(self._filled[:, on_device(geometry.points_at(self._area), snapshots)].var(0))
        variance = at_points.view(-1, geometry.variables).mean(1).cpu().numpy()
        self._start_weights = np.zeros(nodes)  # Walks start where the field varies, as a fleet would.
        self._start_weights[self._area] = variance + 1e-3 * variance.mean() + 1e-300
        self._sample = precise(self._filled[:, sample])
        if noise_std is None:
            noise_std = estimate_noise_std(self._sample, geometry.places[sample].detach())
        self.noise_std = max(noise_std, 1e-3 * float(self._sample.var(0).mean().sqrt()))

    def warped(self, warp: Warp, noise_std: float | None) -> "DenseHistory":
        return DenseHistory(
            self.values, self.geometry, noise_std, warp, self.regressors, self._covariates, self.to_map
        )

    def correlation(self) -> Tensor:
        """The correlation between the variables' anomalies at one node, `[V, V]`."""
        return variable_correlation((self._sample - self._sample.mean(0)).view(-1, self.geometry.variables))

    @staticmethod
    def suits(snapshots: Tensor, variables: int = 1, share: float = 0.8) -> bool:
        """Whether that `share` of the nodes were often read. Other variables need only half of them."""
        if variables > 1:
            each = [snapshots[:, first::variables] for first in range(variables)]
            return any(map(DenseHistory.suits, each)) and all(DenseHistory.suits(x, 1, 0.5) for x in each)
        read = ~snapshots[:, :: 1 + snapshots.shape[1] // _LARGEST_AREA].isnan()
        steps = int(read.any(1).sum())
        if steps < 2 or (read.sum(0) >= 0.3 * steps).float().mean() < share:
            return False
        return any(
            (part.nan_to_num(-torch.inf).amax(0) > part.nan_to_num(torch.inf).amin(0)).any()
            for part in snapshots.split(_LARGEST_AREA, 1)
        )

    def autocorrelation(self) -> float:
        """The anomalies' correlation r between consecutive snapshots, plus (1 + 3r)/H for its bias."""
        anomalies = self._sample - self._sample.mean(0)
        products = (anomalies[1:] * anomalies[:-1])[self._time.diff() == 1]
        r = float((products.mean() / anomalies.square().mean()).nan_to_num(1))
        return r + (1 + 3 * r) / len(anomalies)

    def likeliest_frequency(self) -> float:
        even = self._sample.mean(0).repeat(int(self._time[-1]) + 1, 1)
        return likeliest_frequency(even.index_copy(0, self._time, self._sample)[self._time[0] :])

    def statistics(self, frequency: float, rows: Tensor | slice = slice(None)) -> tuple[Setting, NodeLookup]:
        climatology = Climatology(
            self._sample[rows], self._time[rows].to(self._sample), frequency, self.noise_std
        )
        autoregression = climatology.autoregression if len(climatology.autoregression.transition) else None

        def nodes_at(geometry: Geometry, index: Tensor) -> Nodes:
            x = self._filled.index_select(1, index)[rows]
            read = x if self._filled is self._x else self._x.index_select(1, index)[rows]
            return climatology.at(geometry, index, x.to(geometry.places), never_read=read.isnan().all(0))

        cycles = self._sample.new_tensor(frequency)
        level, unit, sizes = climatology.level, climatology.unit, climatology.sizes
        setting = Setting(level, unit, self.noise_std, cycles, autoregression, sizes)
        slopes = None if self.slopes is None else self.slopes / unit
        return setting._replace(slopes=slopes, variables=self.geometry.variables), nodes_at

    def episodes(self, frequency: float, fleet_size: int | None) -> Iterator[Episode]:
        """Random walks of `fleet_size` sensors; or, with `None`, gaps shaped like the history's own."""
        third, rng = self.evidence, np.random.default_rng(0)
        rows, count = torch.arange(len(self._x), device=self._x.device), len(self._x)
        thirds = [slice(first, first + third) for first in (count - third, 0, third)]
        if frequency not in self._folds:
            others = (rows[~torch.isin(rows, rows[held])] for held in thirds)
            self._folds[frequency] = [self.statistics(frequency, each) for each in others]
        for (setting, nodes_at), held in itertools.cycle(zip(self._folds[frequency], thirds, strict=True)):
            at = partial(nodes_at, self.geometry)
            gaps = self._gaps(setting, at, held, rng) if fleet_size is None else None
            yield gaps or self._episode(setting, at, held, fleet_size or 1, rng)

    def _gaps(
        self, setting: Setting, nodes_at: Callable[[Tensor], Nodes], held: slice, rng: np.random.Generator
    ) -> Episode | None:
        """Hide values in the shape of gaps from another time, to be estimated from those around them."""
        count, length = len(self._x), min(self.evidence, _GAP_STEPS)
        variables = self.geometry.variables
        far = self.geometry.distance_from(int(rng.choice(self._area)) * variables, self._area * variables)
        far *= rng.random(len(far)) ** -rng.choice([0, 1])
        sites = self._area[np.argsort(far)[: int(_GAP_NODES / variables**0.5)]]
        near = on_device(self.geometry.points_at(np.sort(sites)), self._x)
        first, other = held.start + rng.integers(self.evidence - length + 1), rng.integers(count - length + 1)
        x, time = self._x[first : first + length, near], self._time[first : first + length]
        step = time.cpu().numpy()[:, None]
        lag = np.abs(step - rng.choice(step[:, 0])) + np.zeros(x.shape)
        known = ~x.isnan().cpu().numpy() & (lag < _GAP_STEPS)
        hidden = self._x[other : other + length, near].isnan().cpu().numpy() | (rng.random(x.shape) < _HIDDEN)
        # All the readings of the nearest steps, and ever fewer of the others.
        thinned = lag * rng.random(x.shape).clip(_GAP_THINNING)
        read, targets = (
            rows[np.argsort(order.flat[rows], kind="stable")[:most]]
            for rows, order, most in (
                (np.flatnonzero(known & ~hidden), thinned, int(_GAP_READINGS * min(variables, 4) ** 0.25)),
                (np.flatnonzero(known & hidden & (lag <= _GAP_REACH)), lag, _TARGETS),
            )
        )
        if not (len(read) and len(targets)):
            return None
        row, column = (on_device(part, x) for part in np.divmod(np.r_[np.sort(read), targets], len(near)))
        episode = self._cut(setting, nodes_at, time[row], near[column], x[row, column], len(read))
        return episode._replace(causal=False)

    def _cut(
        self,
        setting: Setting,
        nodes_at: Callable[[Tensor], Nodes],
        time: Tensor,
        node: Tensor,
        residuals: Tensor,
        count: int,
    ) -> Episode:
        """The episode of these points, whose first `count` are the readings."""
        values, rows = residuals, None
        if self.regressors is not None and self.slopes is not None:
            sites, series = node // self.geometry.variables, self._covariates
            rows = self.regressors.rows(node, None if series is None else series[time, sites])
            values = residuals + rows @ self.slopes
        points = points_of(nodes_at, time, node, rows)
        distinct, slot = points.node[:count].unique(return_inverse=True)
        first = None if points.regressors is None else points.regressors[:count]
        readings = Points(points.nodes[distinct], slot, time[:count], first)
        values = ((values - setting.level) / setting.unit).float()
        return Episode(setting, readings, points, values, self.warp and self.warp.at(node))

    def _episode(
        self,
        setting: Setting,
        nodes_at: Callable[[Tensor], Nodes],
        held: slice,
        sensors: int,
        rng: np.random.Generator,
    ) -> Episode:
        nodes, x, time, variables = self._x.shape[1], self._x[held], self._time[held], self.geometry.variables
        most = max(1, _MOST_WALKERS // variables)
        walkers, area = min(sensors, most, (nodes // variables + 1) // 2), self._area
        if sensors > most:  # A part of the fleet, as closely packed as the whole.
            size = min(max(walkers, len(area) * walkers // sensors), len(area) - 1)
            distance = self.geometry.distance_from(int(rng.integers(nodes)), area * variables)
            area = area[np.argpartition(distance, size)[:size]]
        length = min(len(x), _LONGEST_WALK, _WALK_READINGS // (walkers * variables))
        first = int(rng.integers(len(x) - length + 1))
        chances = self._start_weights[area] / self._start_weights[area].sum()
        walks = self.geometry.random_walks(rng.choice(area, walkers, False, chances), length, rng)
        walks = self.geometry.points_at(walks)
        if variables > 1:
            lacked = rng.random((rng.choice([1, walkers]), variables)) < _UNREAD_VARIABLES
            walks = walks[:, ~np.broadcast_to(lacked, (walkers, variables)).ravel()]
        read = np.unique(np.arange(length)[:, None] * nodes + walks)
        target_nodes = rng.choice(area, min(len(area), _TARGET_NODES // variables), replace=False)
        grid = np.arange(length)[:, None] * nodes + self.geometry.points_at(target_nodes)
        # At a node just read, following the noise would count as accuracy.
        targets = rng.permutation(np.setdiff1d(np.sort(grid[length // 8 :], None), read, True))[:_TARGETS]

        row, node = (on_device(part, x) for part in np.divmod(np.concatenate([read, targets]), nodes))
        values = x[first + row, node]
        # Absent steps could stretch an episode's lags without bound.
        known = ~values.isnan() & (time[first + row] - time[first] < 4 * _LONGEST_WALK)
        when, node, count = time[first + row][known], node[known], int(known[: len(read)].sum())
        if not count:
            return self._episode(setting, nodes_at, held, sensors, rng)
        return self._cut(setting, nodes_at, when, node, values[known], count)


def _without_flat_nodes(x: Tensor, geometry: Geometry, low_rank: bool) -> tuple[Tensor, Tensor]:
    """Snapshots in which nodes that never changed count as unread, and the same with all gaps filled.

    A dry gauge or a stuck instrument tells its level, but not how it will vary; its neighbours tell that.
    """
    parts = x.split(_LARGEST_AREA, 1)
    high = torch.cat([part.nan_to_num(-torch.inf).amax(0) for part in parts])
    flat = high == torch.cat([part.nan_to_num(torch.inf).amin(0) for part in parts])
    if len(x) < LEAST_READINGS or not 0 < flat.sum() <= len(flat) / 2:
        return x, filled_snapshots(x, geometry.graph, low_rank)
    x = x.masked_fill(flat, torch.nan)
    filled = filled_snapshots(x, geometry.graph, low_rank)
    return x, filled.add_((high - filled.mean(0)).where(flat, 0))


def _sampled(snapshots: Tensor, geometry: Geometry, covariates: Tensor | None) -> Measurements:
    """The readings at enough of the nodes to give the covariates' slopes."""
    nodes = np.random.default_rng(0).permutation(geometry.graph.num_nodes)
    count = max(FOR_SLOPES // (len(snapshots) * geometry.variables), 256)
    points = on_device(geometry.points_at(np.sort(nodes[:count])), snapshots)
    log = Measurements.of(snapshots[:, points])
    return replace(log, node=points[log.node]).with_covariates(covariates, geometry.variables)
