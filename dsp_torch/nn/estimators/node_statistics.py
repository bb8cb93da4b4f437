"""What a history tells a network about each node."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from dsp_torch._linalg import full_precision, on_device, times
from dsp_torch._tree import stack_runs
from dsp_torch.graph import Graph
from dsp_torch.statespace.cycle import waves
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.geometry import Geometry

STATIC_FEATURES = 5
_PATTERNS, _NEIGHBOURS, _POOL = 48, 6, 4096


@dataclass(frozen=True)
class NodeStatistics:
    """Statistics of a history. Each has the runs' dimensions in front.

    With V variables, N counts the points, and the correlations also join one variable to another.

    Attributes:
        mean: `[N]`.
        unit: The size of the field's anomalies, `[1]`, or with several variables `[N]`.
            What follows is in that unit.
        spread: The standard deviation of each node's anomalies, `[N]`.
        cycle: The coefficients of `waves`, `[N, WAVES]`.
        frequency: Cycles per step, `[]`.
        anomalies: A factor F of their correlations FFᵀ, `[N, k]`.
        changes: The same for step-to-step changes.
        features: The mean, log std, mean absolute change, mean sign and skewness, `[N, 5]`.
        neighbours: The nodes along the strongest edges, and the most correlated nodes, `[N, 2, J]`.
        weights: The neighbours' weights, which sum to at most 1.
    """

    mean: Tensor
    unit: Tensor
    spread: Tensor
    cycle: Tensor
    frequency: Tensor
    anomalies: Tensor
    changes: Tensor
    features: Tensor
    neighbours: Tensor
    weights: Tensor

    @classmethod
    @torch.no_grad()
    @full_precision
    def of(cls, history: Tensor, graph: Graph, variables: int = 1) -> "NodeStatistics":
        runs = history.detach().reshape(-1, *history.shape[-2:])
        return stack_runs([_of_one_run(run, graph, variables) for run in runs], history.shape[:-2])

    @property
    def persistence(self) -> Tensor:
        """The lag-one correlation ρ = 1 − π/4 · E|Δ|² of a Gaussian series of variance 1, `[N]`."""
        return 1 - torch.pi / 4 * self.features[..., 2].sinh() ** 2

    def cycle_at(self, time: Tensor) -> Tensor:
        return times(self.cycle, waves(time, self.frequency).to(self.cycle))


def check_dense(history: Tensor, variables: int) -> None:
    if not DenseHistory.suits(history, variables):
        each = ", for each variable" if variables > 1 else ""
        raise ValueError(
            f"a recurrent network needs varying snapshots of most nodes{each}; the tracker does not"
        )


def _of_one_run(history: Tensor, graph: Graph, variables: int) -> NodeStatistics:
    check_dense(history, variables)
    if variables == 1:
        return _in_one_unit(history, graph, 1)
    apart = history.unflatten(1, (-1, variables))
    means = apart.nanmean(0)
    level, unit = means.nanmean(0), (apart - means).square().nanmean((0, 1)).sqrt()
    level, unit = level.repeat(graph.num_nodes), unit.repeat(graph.num_nodes)
    known = _in_one_unit((history - level) / unit, graph, variables)
    return replace(known, mean=level + unit * known.mean, unit=unit * known.unit)


def _in_one_unit(history: Tensor, graph: Graph, variables: int) -> NodeStatistics:
    geometry = Geometry(graph, history, variables)
    source = DenseHistory(history, geometry, noise_std=0.0)
    setting, nodes_at = source.statistics(source.likeliest_frequency())
    nodes = nodes_at(geometry, torch.arange(history.shape[1], device=history.device))
    mean, spread = setting.level + setting.unit * nodes.mean, (nodes.variance + 0.02).sqrt()
    anomalies, changes = (normalize(factor, dim=1)[:, :_PATTERNS] for factor in nodes.patterns[:2])

    departures = (history - mean) / (setting.unit * spread)
    mean_change, sign_mean, skewness = (
        x.nanmean(0) for x in (departures.diff(dim=0).abs(), departures.sign(), departures**3)
    )
    features = (
        torch.stack([nodes.mean, spread.log(), mean_change, sign_mean, skewness], -1).nan_to_num().asinh()
    )
    neighbours, weights = (
        torch.stack(pair, 1)
        for pair in zip(
            _strongest_neighbours(graph, variables, mean), _most_correlated(anomalies), strict=True
        )
    )
    weights = weights / (weights.sum(-1, keepdim=True) + 0.1)
    unit = mean.new_tensor([setting.unit])
    return NodeStatistics(
        mean, unit, spread, nodes.cycle, setting.frequency, anomalies, changes, features, neighbours, weights
    )


def _strongest_neighbours(graph: Graph, variables: int, like: Tensor) -> tuple[Tensor, Tensor]:
    edges = graph.adjacency.tocoo()
    order = np.lexsort((-edges.data, edges.row))
    place = np.arange(len(order)) - graph.adjacency.indptr[edges.row[order]]
    kept, place = order[place < _NEIGHBOURS], place[place < _NEIGHBOURS]
    neighbours, weights = (np.zeros((graph.num_nodes, _NEIGHBOURS), kind) for kind in (int, float))
    neighbours[edges.row[kept], place] = edges.col[kept]
    weights[edges.row[kept], place] = edges.data[kept] / edges.data.max(initial=0)
    points = (neighbours[:, None] * variables + np.arange(variables)[:, None]).reshape(-1, _NEIGHBOURS)
    return on_device(points, like), on_device(weights.repeat(variables, 0), like)


def _most_correlated(factor: Tensor) -> tuple[Tensor, Tensor]:
    """On a large graph the search covers only a sample of the nodes."""
    order = np.random.default_rng(0).permutation(len(factor))
    pool = on_device(np.resize(order, np.clip(len(factor), _NEIGHBOURS, _POOL)), factor)
    blocks = torch.arange(len(factor), device=factor.device).split(1024)
    best = [(factor[part] @ factor[pool].T * (part[:, None] != pool)).topk(_NEIGHBOURS) for part in blocks]
    correlations, slots = (torch.cat(parts) for parts in zip(*best, strict=True))
    return pool[slots], correlations.clamp_min(0) ** 2
