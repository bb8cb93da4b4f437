"""A small field, and a model around copies of the parts under test."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch._checks import whole_number
from dsp_torch.graph import Graph
from dsp_torch.nn.readings import as_points

RUNS, STEPS = 2, 3
_NODES = 23  # A prime, so that a transposed or flattened tensor cannot have the right shape by chance.


class Trial:
    """Two runs of travelling waves, read along fixed paths. The parts are copies, in evaluation mode.

    Attributes:
        history: `[RUNS, H, N·V]`.
        field: `[RUNS, STEPS, N·V]`.
        positions: `[RUNS, STEPS, K]`.
        readings: The field at the positions, `[RUNS, STEPS, K·V]`.
    """

    def __init__(
        self,
        estimator: Any,
        scorer: Any,
        graph: Graph | None,
        sensors: int,
        history: int,
        covariates: int = 0,
    ) -> None:
        if not isinstance(estimator, nn.Estimator):
            raise ValueError(f"estimator must be an instance of dsp_torch.nn.Estimator, got {estimator!r}")
        if not isinstance(graph, Graph | None):
            raise ValueError(f"graph must be a dsp_torch.Graph, got {type(graph).__name__}")
        if whole_number("covariates", covariates, 0) and not estimator.takes_covariates:
            raise ValueError(f"with covariates={covariates}, the estimator must set takes_covariates")
        random = np.random.default_rng(0)
        if graph is None:
            bound = _graphs_of(estimator, scorer)
            graph = bound[0] if bound else Graph.from_points(random.random((_NODES, 2)), 4)
        self.graph = graph
        self.estimator, self.scorer = copy.deepcopy((estimator, scorer), {id(graph): graph})
        sensing, placement = nn.ChebFilter(graph, "identity", 0), nn.VoronoiPlacement(graph, 2)
        self.model = nn.Rollout(sensors, sensing, self.estimator, self.scorer, placement, turns=2).eval()
        dtype = next(
            (weight.dtype for weight in self.model.parameters() if weight.numel() > 1), torch.float32
        )
        self.model.to("cpu", dtype)

        steps = whole_number("history", history, 2) + STEPS
        each = [_waves(graph, steps, random) for _ in range(estimator.num_variables or 1)]
        x = torch.tensor(np.stack(each, -1), dtype=dtype).flatten(-2)
        self.history, self.field = x[:, :-STEPS].clone(), x[:, -STEPS:].clone()
        nodes = random.random((RUNS, STEPS, graph.num_nodes)).argsort()[..., :sensors]
        self.positions = torch.tensor(nodes)
        self.readings = self.field.gather(-1, self.points(self.positions))
        self._covariates = torch.tensor(random.normal(size=(steps, graph.num_nodes, covariates)), dtype=dtype)

    def points(self, positions: Tensor) -> Tensor:
        return as_points(positions, self.estimator.num_variables)

    def known(self, steps: slice | int, runs: tuple[int, ...] = ()) -> dict[str, Any]:
        """The keyword with any covariates at those steps, of which the field's are the last `STEPS`."""
        values = self._covariates[steps]
        return {"covariates": values.expand(*runs, *values.shape)} if values.numel() else {}

    def start(self, history: Tensor) -> Any:
        return self.estimator.start(
            history, self.model.sensing, **self.known(slice(-STEPS), history.shape[:-2])
        )

    def read(self, belief: Any, positions: Tensor, readings: Tensor) -> Any:
        """The belief after all the steps of `readings` `[..., steps, K]`."""
        for step, values in enumerate(readings.unbind(-2)):
            known = self.known(step - STEPS, values.shape[:-1])
            belief = self.estimator.read(
                belief, nn.Readings(self.points(positions[..., step, :]), values, **known)
            )
            belief = self.estimator.learn(belief, self.model.sensing, **known)
        return belief

    def belief(self, run: Any = 0, readings: Tensor | None = None) -> Any:
        """The last belief of one run, or with a slice of a batch. `readings` replace those of these runs."""
        readings = self.readings[run] if readings is None else readings
        return self.read(self.start(self.history[run].clone()), self.positions[run].clone(), readings.clone())

    def with_gaps(self) -> Tensor:
        """The first run's readings, with one missing at the first step and all at the second."""
        readings = self.readings[0].clone()
        readings[0, 0] = readings[1] = torch.nan
        return readings


def _graphs_of(*parts: Any) -> list[Graph]:
    modules = [module for part in parts if isinstance(part, torch.nn.Module) for module in part.modules()]
    return [value for module in modules for value in vars(module).values() if isinstance(value, Graph)]


def _waves(graph: Graph, steps: int, random: np.random.Generator) -> np.ndarray:
    x = 0.5 + 0.05 * random.standard_normal((RUNS, steps, graph.num_nodes))
    for _ in range(4):
        phase = random.uniform(0, 2 * np.pi, (RUNS, 1, graph.num_nodes))
        x += np.sin(phase + random.uniform(0.1, 0.5) * np.arange(steps)[:, None])
    return x
