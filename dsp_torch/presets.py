"""Ready-made methods. Each only chooses the parts of a `Rollout`.

All take `hops` and the `Constraints`, as `VoronoiPlacement` does, so one set of constraints
serves every method. Sensors that never move satisfy any `hops` and pay no `move_cost`.
`sensing` replaces a method's own `ChebFilter`, with another or with a dict of its arguments.
An option that has no effect beside a part of your own gives a warning.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
from torch.nn import Module

from dsp_torch import nn
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.filter_wrapper import FilterWrapper
from dsp_torch.nn.placement.route_placement import Budget
from dsp_torch.nn.placement.voronoi_placement import Hops

__all__ = ["METHODS", "adaptive", "build", "neural", "paper", "static1", "static2", "tracker"]

Sensing = nn.ChebFilter | dict[str, Any] | None

_POINTWISE = {"response": "identity", "order": 0}


class Constraints(TypedDict, total=False):
    """The arguments of `VoronoiPlacement` that every preset passes on."""

    forbidden: Any
    fixed: Any
    move_cost: float
    closed: Any


def tracker(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    noise_std: float | Sequence[float | None] | None = None,
    *,
    learnable: bool = False,
    estimator: nn.Estimator | None = None,
    scorer: Module | None = None,
    scorer_network: Module | bool = False,
    correction_network: Module | bool = False,
    recurrent_network: nn.Estimator | bool = False,
    rank: int | None = None,
    calibration_steps: int = 100,
    bounds: Sequence[Any] | None = None,
    sensing: Sensing = None,
    budget: Budget = None,
    read_en_route: bool = False,
    bases: Any = None,
    return_every: int | None = None,
    u_turns: bool = False,
    priority: Any = None,
    variables: int | None = None,
    reference: Sequence[int | str] | None = None,
    goal: nn.Limit | nn.Peak | None = None,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """The default method: a self-calibrating `KalmanEstimator`, with sensors that read single nodes.

    Sensors start and move by `scorer`: a `VarianceScorer` by default, or a `SchurScorer` for D-optimality.
    A `goal`, `Limit` or `Peak`, is a scorer that steers for that question.
    `scorer_network` and `correction_network` take a PyG network to train (see `NetworkScorer` and
    `CorrectedEstimator`), or `True` for a small GraphSAGE. `recurrent_network` blends a second estimator in
    (see `BlendedEstimator`), with `True` a `RecurrentEstimator`. `estimator` replaces the filter altogether.
    `budget`, `read_en_route`, `bases`, `return_every` and `u_turns` are those of `RoutePlacement`. With
    `variables`, values gain a last axis, and each sensor reads them all.
    """
    _check_arguments("tracker", graph, constraints)
    if (estimator is not None) + (correction_network is not False) + (recurrent_network is not False) > 1:
        raise ValueError("give only one of estimator, correction_network and recurrent_network")
    settings: dict[str, Any] = {"noise_std": noise_std, "learnable": learnable, "rank": rank}
    settings |= {"calibration_steps": calibration_steps, "bounds": bounds, "priority": priority}
    if estimator is not None:
        _warn_of_unused("tracker", "estimator", **settings, reference=reference)
        if variables not in (None, getattr(estimator, "num_variables", None)):
            raise ValueError(
                f"with variables={variables}, {type(estimator).__name__} must have that num_variables"
            )
    kalman = nn.KalmanEstimator(
        sensors, **settings, variables=variables, reference=() if reference is None else reference
    )
    if correction_network is not False:
        estimator = nn.CorrectedEstimator(kalman, graph, _network("correction_network", correction_network))
    if recurrent_network is not False:
        second: Any = _network("recurrent_network", recurrent_network) or nn.RecurrentEstimator()
        estimator = nn.BlendedEstimator(kalman, second)
    estimator = kalman if estimator is None else estimator
    is_kalman = isinstance(estimator, nn.KalmanEstimator | FilterWrapper)
    plain = nn.VarianceScorer() if is_kalman else nn.UncertaintyScorer()
    if goal is not None:
        if not isinstance(goal, nn.Limit | nn.Peak):
            raise ValueError(f"goal must be dsp.Limit(value) or dsp.Peak(), got {goal!r}")
        if scorer is not None or scorer_network is not False:
            raise ValueError(
                "a goal is a choice of scorer, so give only one of goal, scorer and scorer_network"
            )
    scorer = _scorer(graph, scorer if goal is None else goal, scorer_network, plain)
    # A learned scorer is trained on moves only, so it is not used to choose the start positions.
    selection = nn.GreedySelection(plain if list(scorer.parameters()) else scorer) if is_kalman else None
    placement = _placement(graph, hops, budget, read_en_route, bases, return_every, u_turns, constraints)
    sensing = _filter(graph, sensing or _POINTWISE)
    return nn.Rollout(sensors, sensing, estimator, scorer, placement, selection, turns=8)


def adaptive(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    width: int = 32,
    *,
    scorer: Module | None = None,
    sensing: Sensing = None,
    variables: int | None = None,
    covariates: int = 0,
    budget: Budget = None,
    read_en_route: bool = False,
    bases: Any = None,
    return_every: int | None = None,
    u_turns: bool = False,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """A `DiffusionEstimator` to train, whose sensors go where its own variance is high.

    If validation finds that it does not clearly beat the tracker, it runs beside the tracker's filter
    instead; see `AdaptiveEstimator`. The arguments from `budget` on are those of `RoutePlacement`.
    `variables` is as for `tracker`. `covariates` is the number of changing covariates that the network has
    weights for, which training sets from the data.
    """
    _check_arguments("adaptive", graph, constraints)
    network = nn.DiffusionEstimator(graph, width, variables, covariates)
    estimator = nn.AdaptiveEstimator(nn.KalmanEstimator(sensors, variables=variables), network)
    plain = nn.AdaptiveScorer(graph)
    placement = _placement(graph, hops, budget, read_en_route, bases, return_every, u_turns, constraints)
    sensing, scorer = _filter(graph, sensing or _POINTWISE), plain if scorer is None else scorer
    return nn.Rollout(sensors, sensing, estimator, scorer, placement, nn.GreedySelection(plain), turns=4)


def neural(
    graph: Graph,
    sensors: int,
    hops: Hops = 1,
    width: int = 24,
    *,
    scorer: Module | None = None,
    scorer_network: Module | bool = False,
    sensing: Sensing = None,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """A `RecurrentEstimator` to train. Sensors go where its variance is largest, given the other sensors."""
    _check_arguments("neural", graph, constraints)
    scorer = _scorer(graph, scorer, scorer_network, nn.SchurScorer())
    sensing = _filter(graph, sensing or _POINTWISE)
    placement = nn.VoronoiPlacement(graph, hops, **constraints)
    selection = nn.GreedySelection(nn.SchurScorer())
    return nn.Rollout(sensors, sensing, nn.RecurrentEstimator(width), scorer, placement, selection, turns=8)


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
    estimator: nn.Estimator | None = None,
    dictionary: Module | None = None,
    on_nodes: bool | None = None,
    scorer: Module | None = None,
    placement: nn.VoronoiPlacement | None = None,
    selection: Module | None = None,
    turns: int = 1,
    sensing: Sensing = None,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """The method of Nomura et al.: an `OnlineDictionary` and D-optimal moves within Voronoi cells.

    Each of its choices can be replaced. `dictionary` and `on_nodes` are those of `SubspaceEstimator`, and
    `scorer`, `placement`, `selection` and `turns` those of `Rollout`. A `placement` brings its own `hops`
    and constraints; `GreedyPlacement` is the paper's centralised comparator.
    """
    _check_arguments("paper", graph, constraints)
    learning = {"gamma": gamma, "eta": eta, "mu": mu, "ista_steps": ista_steps, "ista_tol": ista_tol}
    if estimator is not None:
        subspace = {"window": window, "learnable": learnable, "dictionary": dictionary, "on_nodes": on_nodes}
        _warn_of_unused("paper", "estimator", **learning, **subspace)
    else:
        if dictionary is None:
            dictionary = nn.OnlineDictionary(gamma, eta, mu, ista_steps, ista_tol, learnable)
        else:
            _warn_of_unused("paper", "dictionary", **learning)
        estimator = nn.SubspaceEstimator(dictionary, window, learnable, on_nodes=on_nodes)

    if placement is None:
        placement = nn.VoronoiPlacement(graph, hops, **constraints)
    elif isinstance(placement, nn.VoronoiPlacement):
        order = {"turns": turns} if isinstance(placement, nn.GreedyPlacement) else {}
        _warn_of_unused("paper", "placement", hops=hops, **constraints, **order)
    else:
        raise ValueError(f"placement must be a module such as GreedyPlacement(graph), got {placement!r}")
    if not isinstance(selection, Module | None):
        raise ValueError(f"selection must be a module such as GreedySelection(scorer), got {selection!r}")
    scorer = _scorer(graph, scorer, False, nn.SchurScorer())
    return nn.Rollout(sensors, _filter(graph, sensing), estimator, scorer, placement, selection, turns)


def static1(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: Sensing = None,
    hops: Hops = 0,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """The paper's first baseline: sensors stay, and the atoms come from one SVD of the history."""
    _check_arguments("static1", graph, constraints)
    placement = nn.VoronoiPlacement(graph, 0, **constraints)
    estimator = nn.SubspaceEstimator(None, window)
    return nn.Rollout(sensors, _filter(graph, sensing), estimator, nn.SchurScorer(), placement)


def static2(
    graph: Graph,
    sensors: int,
    window: int = 20,
    *,
    sensing: Sensing = None,
    hops: Hops = 0,
    **constraints: Unpack[Constraints],
) -> nn.Rollout:
    """The paper's second baseline: `static1` with a new SVD of the sliding window at every step."""
    _check_arguments("static2", graph, constraints)
    model = static1(graph, sensors, window, sensing=sensing, **constraints)
    model.estimator = nn.SubspaceEstimator(nn.SVDDictionary(), window)
    return model


METHODS: dict[str, Callable[..., nn.Rollout]] = {
    "tracker": tracker,
    "paper": paper,
    "static1": static1,
    "static2": static2,
    "neural": neural,
    "adaptive": adaptive,
}


def build(method: str, graph: Graph, sensors: int, **options: Any) -> nn.Rollout:
    """The preset of that name, for configs and command lines. The option `factory` stands in for it."""
    if (factory := options.pop("factory", None)) is not None:
        if given := [name for name, value in options.items() if value is not None]:
            raise ValueError(f"a factory builds the whole model, so {given[0]} would have no effect")
        if not isinstance(model := factory(graph), nn.Rollout):
            raise ValueError(f"the factory must return a Rollout, got {type(model).__name__}")
        return model
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}")
    known = defaults(method)
    for option in options:
        if option not in known:
            raise ValueError(f"{method} has no option {option!r}; it has {', '.join(known)}")
    return METHODS[method](graph, sensors, **options)


def defaults(method: str) -> dict[str, Any]:
    """A preset's options after `graph` and `sensors`, each with its default."""
    _graph, _sensors, *own = inspect.signature(METHODS[method]).parameters.values()
    shared = inspect.signature(nn.VoronoiPlacement).parameters
    options = [*own, *(shared[name] for name in Constraints.__annotations__)]
    return {option.name: option.default for option in options if option.kind != option.VAR_KEYWORD}


def _check_arguments(method: str, graph: Graph, constraints: Mapping[str, Any]) -> None:
    if not isinstance(graph, Graph):
        raise ValueError(
            f"graph must be a dsp_torch Graph, got {type(graph).__name__}; "
            "Graph.from_pyg and Graph.from_networkx convert one"
        )
    if graph.covariates is not None and method not in ("tracker", "adaptive"):
        warnings.warn(f"{method} does not use the graph's covariates; tracker and adaptive do", stacklevel=3)
    for name in constraints:
        if name == "variables":
            raise ValueError(f"{method} takes one variable; tracker and adaptive take several variables")
        if name not in Constraints.__annotations__:
            known = ", ".join(defaults(method))
            raise TypeError(f"{method}() got an unexpected keyword argument {name!r}; it has {known}")


def _warn_of_unused(method: str, part: str, /, **options: Any) -> None:
    """Name those of the `options` that are not at their defaults, since the user's `part` ignores them."""
    default = defaults(method)
    changed = [
        name
        for name, value in options.items()
        if (value is not None if default[name] is None else not np.array_equal(value, default[name]))
    ]
    if changed:
        message = f"{method} ignores {', '.join(changed)} beside your own {part}; configure the {part} itself"
        warnings.warn(message, stacklevel=3)


def _filter(graph: Graph, sensing: Sensing) -> nn.ChebFilter:
    if isinstance(sensing, nn.ChebFilter):
        return sensing
    try:
        return nn.ChebFilter(graph, **sensing or {})
    except TypeError:
        raise ValueError(f"sensing takes response, order and learnable, got {sensing!r}") from None


def _placement(
    graph: Graph,
    hops: Hops,
    budget: Budget,
    en_route: bool,
    bases: Any,
    return_every: int | None,
    u_turns: bool,
    constraints: Constraints,
) -> nn.VoronoiPlacement:
    if budget is None and bases is None and return_every is None and not en_route:
        return nn.VoronoiPlacement(graph, hops, **constraints)
    routes = {"budget": budget, "bases": bases, "return_every": return_every}
    return nn.RoutePlacement(graph, hops, read_en_route=en_route, u_turns=u_turns, **routes, **constraints)


def _scorer(graph: Graph, scorer: Module | None, network: Module | bool, default: Module) -> Module:
    if network is False:
        return default if scorer is None else scorer
    if scorer is not None:
        raise ValueError("give scorer or scorer_network, not both")
    return nn.NetworkScorer(graph, _network("scorer_network", network))


def _network(name: str, choice: Module | bool) -> Module | None:
    if not isinstance(choice, Module | bool):
        raise ValueError(f"{name} must be a torch module, True or False, got {choice!r}")
    return choice if isinstance(choice, Module) else None
