"""The two forms that a history takes. Each describes the nodes, and cuts episodes for calibration."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device, precise
from dsp_torch._tree import map_tensors
from dsp_torch.graph.gaps import fill_history
from dsp_torch.statespace.cycle import likeliest_frequency
from dsp_torch.statespace.fitting.calibration import Episode, evaluate
from dsp_torch.statespace.fitting.climatology import Climatology
from dsp_torch.statespace.fitting.noise import estimate_noise_std
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.warp import Warp

NodeLookup = Callable[[Geometry, Tensor], Nodes]

_SAMPLE, _LARGEST_AREA = 512, 2**15  # Nodes: for the patterns, and for episodes to be drawn from.
_LOG_READINGS, _LEAST_READINGS = 512, 16
_WALK_READINGS, _LONGEST_WALK, _MOST_WALKERS = 320, 48, 40
_TARGETS, _TARGET_NODES = 320, 160
_GAP_STEPS, _GAP_NODES, _GAP_READINGS, _GAP_REACH = 96, 48, 448, 5
_HIDDEN, _GAP_THINNING = 0.05, 0.05
_LONGEST_SERIES, _ORDINARY_READINGS = 20_000, 4


class SparseHistory:
    """A log, too sparse to show patterns. Episodes are groups of its readings, fitted by likelihood."""

    def __init__(
        self, log: Log, geometry: Geometry, noise_std: float | None, warp: Warp | None = None
    ) -> None:
        self.log, self.geometry, self.noise_std, self.warp = log, geometry, noise_std, warp
        self.evidence = len(log) / 10 if len(log) >= _LEAST_READINGS else 0
        self.importance = torch.bincount(log.node, minlength=geometry.graph.num_nodes).cpu().numpy() ** 0.5
        self._squares = torch.full_like(log.value, torch.nan)
        values = precise(log.value)
        self._level = float(values.mean()) if len(log) else 0.0
        spread = float(values.std(correction=0)) if len(log) else 0.0
        sizes = max(spread, 2 * (noise_std or 0)), abs(self._level), 1.0
        self._unit = next(size for size in sizes if size > 1e-6 * abs(self._level))

    def likeliest_frequency(self) -> float:
        """That of the fleet's mean reading, interpolated linearly across steps without one."""
        if not self.evidence:
            return 0.0
        time, node, value = (x.cpu().numpy() for x in (self.log.time, self.log.node, self.log.value))
        value = value.astype(float) - self._level
        value -= (np.bincount(node, value) / (np.bincount(node) + 3))[node]
        steps, slot = np.unique(time, return_inverse=True)
        span = np.arange(max(steps[0], steps[-1] - _LONGEST_SERIES), steps[-1] + 1)
        series = np.interp(span, steps, np.bincount(slot, value) / np.bincount(slot))
        return likeliest_frequency(torch.from_numpy(series[:, None]))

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
        return setting, lambda geometry, index: Nodes.bare(geometry, index, (total / count)[index])

    def estimate_node_variances(self, process: FieldProcess, frequency: float, count: int) -> None:
        """Record the squared innovations of up to `count` episodes, to give each node's variance."""
        for rows in itertools.islice(self._groups(), min(count, 1 + 3 * (len(self.log) // _LOG_READINGS))):
            innovations = evaluate(process, self._episode(frequency, rows)).innovations
            self._squares[rows] = innovations.square().clamp_max(25).to(self._squares)
        self._squares /= self._squares.nanmean()

    def episodes(self, frequency: float, sensors: int) -> Iterator[Episode]:
        return (self._episode(frequency, rows) for rows in self._groups())

    def _episode(self, frequency: float, rows: Tensor) -> Episode:
        (setting, nodes_at), part = self.statistics(frequency, rows), self.log[rows]
        readings = _points(partial(nodes_at, self.geometry), part.time, part.node)
        return Episode(
            setting, readings, readings, ((part.value - setting.level) / setting.unit).float(), self.warp
        )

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


class DenseHistory:
    """Snapshots in which most nodes were often read.

    Episodes replay held-out snapshots: patterns come from two thirds, and random walks read the other.
    Gaps are filled to compute the patterns, but are never a reading or a target.
    """

    def __init__(
        self, snapshots: Tensor, geometry: Geometry, noise_std: float | None, warp: Warp | None = None
    ) -> None:
        nodes, kept = snapshots.shape[1], ~snapshots.isnan().all(1)
        self.snapshots, self.geometry, self._time = snapshots, geometry, kept.nonzero()[:, 0]
        self.warp = warp
        self._folds: dict[float, list[tuple[Setting, NodeLookup]]] = {}
        self._x = snapshots if kept.all() else snapshots[kept]
        self._x, self._filled = _without_flat_nodes(self._x, geometry)
        self.evidence = len(self._x) // 3 if len(self._x) >= 5 else 0
        self.importance = np.zeros(nodes)
        order = np.random.default_rng(0).permutation(nodes)
        self._area, sample = np.sort(order[:_LARGEST_AREA]), on_device(np.sort(order[:_SAMPLE]), snapshots)
        variance = precise(self._filled[:, on_device(self._area, snapshots)].var(0)).cpu().numpy()
        self._start_weights = np.zeros(nodes)  # Walks start where the field varies, as a fleet would.
        self._start_weights[self._area] = variance + 1e-3 * variance.mean() + 1e-300
        self._sample = precise(self._filled[:, sample])
        if noise_std is None:
            noise_std = estimate_noise_std(self._sample, geometry.places[sample].detach())
        self.noise_std = max(noise_std, 1e-3 * float(self._sample.var(0).mean().sqrt()))

    @staticmethod
    def suits(snapshots: Tensor) -> bool:
        read = ~snapshots[:, :: 1 + snapshots.shape[1] // _LARGEST_AREA].isnan()
        steps = int(read.any(1).sum())
        if steps < 2 or (read.sum(0) >= 0.3 * steps).float().mean() < 0.8:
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
        return Setting(
            climatology.level, climatology.unit, self.noise_std, cycles, autoregression, climatology.sizes
        ), nodes_at

    def episodes(self, frequency: float, sensors: int) -> Iterator[Episode]:
        """Those of a fleet of that many `sensors`; or with none, those of filling the history's own gaps."""
        third, rng = self.evidence, np.random.default_rng(0)
        rows, count = torch.arange(len(self._x), device=self._x.device), len(self._x)
        thirds = [slice(first, first + third) for first in (count - third, 0, third)]
        if frequency not in self._folds:
            others = (rows[~torch.isin(rows, rows[held])] for held in thirds)
            self._folds[frequency] = [self.statistics(frequency, each) for each in others]
        for (setting, nodes_at), held in itertools.cycle(zip(self._folds[frequency], thirds, strict=True)):
            at = partial(nodes_at, self.geometry)
            gaps = None if sensors else self._gaps(setting, at, held, rng)
            yield gaps or self._episode(setting, at, held, max(sensors, 1), rng)

    def _gaps(
        self, setting: Setting, nodes_at: Callable[[Tensor], Nodes], held: slice, rng: np.random.Generator
    ) -> Episode | None:
        """Hide values in the shape of gaps from another time, to be estimated from those around them."""
        count, length = len(self._x), min(self.evidence, _GAP_STEPS)
        centre = int(rng.choice(self._area))
        far = self.geometry.distance_from(centre, self._area)
        far *= rng.random(len(far)) ** -rng.choice([0, 1])
        near = on_device(np.sort(self._area[np.argsort(far)[:_GAP_NODES]]), self._x)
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
                (np.flatnonzero(known & ~hidden), thinned, _GAP_READINGS),
                (np.flatnonzero(known & hidden & (lag <= _GAP_REACH)), lag, _TARGETS),
            )
        )
        if not (len(read) and len(targets)):
            return None
        row, column = (on_device(part, x) for part in np.divmod(np.r_[np.sort(read), targets], len(near)))
        when, node, values = time[row], near[column], (x[row, column] - setting.level) / setting.unit
        readings = _points(nodes_at, when[: len(read)], node[: len(read)])
        points = _points(nodes_at, when, node)
        return Episode(setting, readings, points, values.float(), self.warp, causal=False)

    def _episode(
        self,
        setting: Setting,
        nodes_at: Callable[[Tensor], Nodes],
        held: slice,
        sensors: int,
        rng: np.random.Generator,
    ) -> Episode:
        nodes, x, time = self._x.shape[1], self._x[held], self._time[held]
        walkers, area = min(sensors, _MOST_WALKERS, (nodes + 1) // 2), self._area
        if sensors > _MOST_WALKERS:  # A part of the fleet, as closely packed as the whole.
            size = max(walkers, len(area) * walkers // sensors)
            distance = self.geometry.distance_from(int(rng.integers(nodes)), area)
            area = area[np.argpartition(distance, size)[:size]]
        length = min(len(x), _LONGEST_WALK, _WALK_READINGS // walkers)
        first = int(rng.integers(len(x) - length + 1))
        chances = self._start_weights[area] / self._start_weights[area].sum()
        walks = self.geometry.random_walks(rng.choice(area, walkers, False, chances), length, rng)
        read = np.unique(np.arange(length)[:, None] * nodes + walks)
        target_nodes = rng.choice(area, min(len(area), _TARGET_NODES), replace=False)
        grid = np.arange(length)[:, None] * nodes + target_nodes
        # At a node just read, following the noise would count as accuracy.
        targets = rng.permutation(np.setdiff1d(np.sort(grid[length // 8 :], None), read, True))[:_TARGETS]

        row, node = (on_device(part, x) for part in np.divmod(np.concatenate([read, targets]), nodes))
        values = x[first + row, node]
        # Absent steps could stretch an episode's lags without bound.
        known = ~values.isnan() & (time[first + row] - time[first] < 4 * _LONGEST_WALK)
        when, node, count = time[first + row][known], node[known], int(known[: len(read)].sum())
        if not count:
            return self._episode(setting, nodes_at, held, sensors, rng)
        points = _points(nodes_at, when, node)
        distinct, slot = points.node[:count].unique(return_inverse=True)
        readings = Points(points.nodes[distinct], slot, when[:count])
        return Episode(
            setting, readings, points, ((values[known] - setting.level) / setting.unit).float(), self.warp
        )


def _without_flat_nodes(x: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Snapshots in which nodes that never changed count as unread, and the same with all gaps filled.

    A dry gauge or a stuck instrument tells its level, but not how it will vary; its neighbours tell that.
    """
    parts = x.split(_LARGEST_AREA, 1)
    high = torch.cat([part.nan_to_num(-torch.inf).amax(0) for part in parts])
    flat = high == torch.cat([part.nan_to_num(torch.inf).amin(0) for part in parts])
    if len(x) < _LEAST_READINGS or not 0 < flat.sum() <= len(flat) / 2:
        return x, fill_history(x, geometry.graph)
    x = x.masked_fill(flat, torch.nan)
    filled = fill_history(x, geometry.graph)
    return x, filled.add_((high - filled.mean(0)).where(flat, 0))


def _points(nodes_at: Callable[[Tensor], Nodes], time: Tensor, node: Tensor) -> Points:
    distinct, slot = node.unique(return_inverse=True)
    nodes = map_tensors(lambda x: x.detach().float() if x.is_floating_point() else x, nodes_at(distinct))
    return Points(nodes, slot, time)
