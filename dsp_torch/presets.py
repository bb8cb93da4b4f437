"""Ready-made methods. Each only chooses the parts of a `Rollout`.

All take `hops`, `forbidden`, `fixed` and `move_cost`, as `VoronoiPlacement` does, so one set of constraints
serves every method. Sensors that never move keep to any reach and pay no cost.
`sensing` replaces a method's own `ChebFilter`, with another or with a dict of its arguments.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch.nn import Module

from dsp_torch.graph import Graph
from dsp_torch.nn import (
    ChebFilter,
    CorrectedEstimator,
    Estimator,
    GreedySelection,
    KalmanEstimator,
    NetworkScorer,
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

Sensing = ChebFilter | dict[str, Any] | None


def tracker(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    noise_std: float | None = None,
    *,
    scorer: Module | None = None,
    scorer_network: Module | bool = False,
    correction_network: Module | bool = False,
    rank: int | None = None,
    calibration_steps: int = 100,
    bounds: Sequence[float | None] | None = None,
    sensing: Sensing = None,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The default method: a self-calibrating `KalmanEstimator`, with sensors that read single nodes.

    Sensors start and move by `scorer`: a `VarianceScorer` by default, or a `SchurScorer` for D-optimality.
    `scorer_network` and `correction_network` take a PyG network to train (see `NetworkScorer` and
    `CorrectedEstimator`), or `True` for a small GraphSAGE.
    """
    if scorer is not None and scorer_network is not False:
        raise ValueError("give scorer or scorer_network, not both")
    kalman = KalmanEstimator(sensors, noise_std, rank, calibration_steps, bounds)
    estimator: Estimator = kalman
    if correction_network is not False:
        estimator = CorrectedEstimator(kalman, graph, _network("correction_network", correction_network))
    if scorer_network is not False:
        scorer = NetworkScorer(graph, _network("scorer_network", scorer_network))
    scorer = VarianceScorer() if scorer is None else scorer
    # Training judges moves only, so a learned scorer has nothing to say about where to start.
    selection = GreedySelection(VarianceScorer() if list(scorer.parameters()) else scorer)
    placement = VoronoiPlacement(graph, hops, forbidden, fixed, move_cost)
    sensing = _filter(graph, sensing or {"response": "identity", "order": 0})
    return Rollout(sensors, sensing, estimator, scorer, placement, selection, turns=8)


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
    learnable: bool = False,
    *,
    sensing: Sensing = None,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The method of Nomura et al.: an `OnlineDictionary` and D-optimal moves within Voronoi cells."""
    estimator = SubspaceEstimator(
        OnlineDictionary(gamma, eta, mu, ista_steps, ista_tol, learnable), window, learnable
    )
    placement = VoronoiPlacement(graph, hops, forbidden, fixed, move_cost)
    return Rollout(sensors, _filter(graph, sensing), estimator, SchurScorer(), placement)


def static1(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: Sensing = None,
    hops: Hops = 0,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The paper's first baseline: sensors stay, and the atoms come from one SVD of the history."""
    placement = VoronoiPlacement(graph, 0, forbidden, fixed, move_cost)
    estimator = SubspaceEstimator(None, window)
    return Rollout(sensors, _filter(graph, sensing), estimator, SchurScorer(), placement)


def static2(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: Sensing = None,
    hops: Hops = 0,
    forbidden: Any = None,
    fixed: Any = None,
    move_cost: float = 0.0,
) -> Rollout:
    """The paper's second baseline: `static1` with a new SVD of the sliding window at every step."""
    model = static1(
        graph, sensors, window, sensing=sensing, forbidden=forbidden, fixed=fixed, move_cost=move_cost
    )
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
    _graph, _sensors, *known = inspect.signature(METHODS[method]).parameters
    for option in options:
        if option not in known:
            raise ValueError(f"{method} has no option {option!r}; it has {', '.join(known)}")
    return METHODS[method](graph, sensors, **options)


def _filter(graph: Graph, sensing: Sensing) -> ChebFilter:
    if isinstance(sensing, ChebFilter):
        return sensing
    try:
        return ChebFilter(graph, **sensing or {})
    except TypeError:
        raise ValueError(f"sensing takes response, order and learnable, got {sensing!r}") from None


def _network(name: str, choice: Module | bool) -> Module | None:
    if not isinstance(choice, Module | bool):
        raise ValueError(f"{name} must be a torch module, True or False, got {choice!r}")
    return choice if isinstance(choice, Module) else None
