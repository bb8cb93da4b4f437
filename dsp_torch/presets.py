"""Ready-made methods. Each only chooses the parts of a `Rollout`.

All take `forbidden` and `fixed`, and the mobile ones `hops` and `move_cost`, as `VoronoiPlacement` does.
`sensing` replaces a method's own `ChebFilter`.
"""

from collections.abc import Callable
from typing import Any

from torch.nn import Module

from dsp_torch.graph import Graph
from dsp_torch.nn import (
    ChebFilter,
    GreedySelection,
    KalmanEstimator,
    OnlineDictionary,
    Rollout,
    SchurScorer,
    SubspaceEstimator,
    SVDDictionary,
    VarianceScorer,
    VoronoiPlacement,
)
from dsp_torch.nn.voronoi_placement import Hops

__all__ = ["METHODS", "build", "paper", "static1", "static2", "tracker"]


def tracker(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    noise_std: float | None = None,
    *,
    scorer: Module | None = None,
    rank: int | None = None,
    calibration_steps: int = 100,
    sensing: ChebFilter | None = None,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The default method: a self-calibrating `KalmanEstimator`, with sensors that read single nodes.

    Sensors start and move by `scorer`: a `VarianceScorer` by default, or a `SchurScorer` for D-optimality.
    """
    estimator = KalmanEstimator(sensors, noise_std, rank, calibration_steps)
    placement = VoronoiPlacement(graph, hops, forbidden, fixed, move_cost)
    sensing, scorer = sensing or ChebFilter(graph, "identity", order=0), scorer or VarianceScorer()
    return Rollout(sensors, sensing, estimator, scorer, placement, GreedySelection(scorer), turns=8)


def paper(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    window: int = 20,
    gamma: float = 1e-4,
    eta: float = 3.0,
    mu: float = 1.0,
    ista_steps: int = 1000,
    ista_tol: float = 1e-6,
    *,
    sensing: ChebFilter | None = None,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The method of Nomura et al.: an `OnlineDictionary` and D-optimal moves within Voronoi cells."""
    estimator = SubspaceEstimator(OnlineDictionary(gamma, eta, mu, ista_steps, ista_tol), window)
    placement = VoronoiPlacement(graph, hops, forbidden, fixed, move_cost)
    return Rollout(sensors, sensing or ChebFilter(graph), estimator, SchurScorer(), placement)


def static1(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: ChebFilter | None = None,
    forbidden: Any = None,
    fixed: Any = None,
) -> Rollout:
    """The paper's first baseline: sensors stay, and the atoms come from one SVD of the history."""
    placement = VoronoiPlacement(graph, 0, forbidden, fixed)
    estimator = SubspaceEstimator(None, window)
    return Rollout(sensors, sensing or ChebFilter(graph), estimator, SchurScorer(), placement)


def static2(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: ChebFilter | None = None,
    forbidden: Any = None,
    fixed: Any = None,
) -> Rollout:
    """The paper's second baseline: `static1` with a new SVD of the sliding window at every step."""
    model = static1(graph, sensors, window, sensing=sensing, forbidden=forbidden, fixed=fixed)
    model.estimator = SubspaceEstimator(SVDDictionary(), window)
    return model


METHODS: dict[str, Callable[..., Rollout]] = {
    "tracker": tracker,
    "paper": paper,
    "static1": static1,
    "static2": static2,
}


def build(method: str, graph: Graph, sensors: int, **options: Any) -> Rollout:
    """The preset of that name, for configs and command lines."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}")
    return METHODS[method](graph, sensors, **options)
