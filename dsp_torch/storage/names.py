"""The names that a state file uses. They are its format, so they stay when the code's own names change.

A key that a file lacks takes its default, so a new field or argument with a default needs no migration.
"""

from collections.abc import Callable
from typing import Any

from dsp_torch import nn
from dsp_torch.nn.clock import Clock
from dsp_torch.nn.estimators.blended_estimator import BlendedBelief
from dsp_torch.nn.estimators.covariate_trend import CovariateTrend
from dsp_torch.nn.estimators.diffusion_estimator import DiffusionBelief
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority, Sensed
from dsp_torch.nn.estimators.node_statistics import NodeStatistics
from dsp_torch.nn.estimators.recurrent_estimator import RecurrentBelief
from dsp_torch.nn.estimators.subspace_estimator import SubspaceBelief
from dsp_torch.statespace import Measurements, Prior
from dsp_torch.statespace.covariates import CovariateMoments, Regressors
from dsp_torch.statespace.inference.adaptation import ChangeMonitor
from dsp_torch.statespace.inference.buffer import ReadingBuffer
from dsp_torch.statespace.inference.detail import Detail, DetailPrior
from dsp_torch.statespace.inference.faults import FaultDetector
from dsp_torch.statespace.inference.kalman import Gaussian
from dsp_torch.statespace.inference.posterior import Posterior
from dsp_torch.statespace.inference.retraction import Influence, Retractable, UsedReadings
from dsp_torch.statespace.inference.sensor_errors import SensorErrors
from dsp_torch.statespace.inference.variable_faults import VariableDetectors
from dsp_torch.statespace.warp import Warp

CLASS, GRAPH, OWN = "class", "the model's graph", "own"


def _keys(same: str = "", **renamed: str) -> dict[str, str]:
    """The attribute that each stored key fills. The words of `same` are both key and attribute."""
    return {key: key for key in same.split()} | renamed


# Each dataclass's stored name and keys. A subclass lists only what it adds.
VALUES: dict[type, tuple[str, dict[str, str]]] = {
    nn.State: (
        "State",
        _keys("positions belief steps time clock routes origins variables covariates idle_steps came_from"),
    ),
    Clock: ("Clock", _keys("interval lag timed_step")),
    nn.Belief: ("Belief", _keys("estimate")),
    SubspaceBelief: ("SubspaceBelief", _keys("basis sensed_basis atoms codes window first")),
    RecurrentBelief: (
        "RecurrentBelief",
        _keys("statistics time updates", hidden_state="memory", std="deviation"),
    ),
    DiffusionBelief: (
        "DiffusionBelief",
        _keys("statistics limit hidden_state variance time unread rejected trend"),
    ),
    CovariateTrend: ("CovariateTrend", _keys("regressors slopes covariates")),
    NodeStatistics: (
        "NodeStatistics",
        _keys("mean unit spread cycle frequency anomalies changes features neighbours weights"),
    ),
    KalmanBelief: (
        "KalmanBelief",
        _keys("prior sensed node_moments posterior time covariance predicted_covariance")
        | _keys("variance_scale std_factor detector buffer warp priority retractable change")
        | _keys("failures sensor_errors"),
    ),
    BlendedBelief: ("BlendedBelief", _keys("network score_weight filtered sums")),
    Prior: (
        "Prior",
        _keys("mean basis detail covariances persistence inflation_covariance transition")
        | _keys("dynamic_covariance loadings seasonal_loadings cycle frequency noise_variance")
        | _keys("noise_ratios regressors slopes"),
    ),
    Sensed: ("Sensed", _keys("prior detail_variance noise_gain")),
    DetailPrior: ("DetailPrior", _keys("variance persistence neighbours correlation")),
    Posterior: ("Posterior", _keys("state detail")),
    Gaussian: ("Gaussian", _keys("mean covariance time")),
    Detail: ("Detail", _keys("mean variance remaining")),
    ChangeMonitor: ("ChangeMonitor", _keys("noise floor gradient energy")),
    FaultDetector: (
        "FaultDetector",
        _keys("low high count max_innovation repeat_rate last repeats suspect excursion spikes"),
    ),
    Retractable: ("Retractable", _keys("time latest doubtful")),
    UsedReadings: ("UsedReadings", _keys("time node sensor value departure noise scale surprising")),
    Influence: ("Influence", _keys("readings gain residual precision limit")),
    ReadingBuffer: ("ReadingBuffer", _keys("log capacity hyperparameters received received_at_fit moments")),
    Measurements: ("Log", _keys("time node value noise_variance sensor covariates")),
    Warp: ("Warp", _keys("power noise_variance centre unit", threshold="floor", scale="bend")),
    Regressors: ("Regressors", _keys("usual static weight variables")),
    CovariateMoments: ("CovariateMoments", _keys("count mean variance")),
    VariableDetectors: ("VariableDetectors", _keys("each")),
    SensorErrors: (
        "SensorErrors",
        _keys("sensor reference centre spread count gram moment correction covariance")
        | _keys("shared_variance sensitivity"),
    ),
    Priority: ("Priority", _keys("weights metric")),
}


def _arguments(same: str = "", **renamed: str) -> Callable[[Any], dict[str, Any]]:
    return lambda module: {key: getattr(module, name) for key, name in _keys(same, **renamed).items()}


def _ista(ista: nn.UnrolledISTA) -> dict[str, Any]:
    return ista.initial | _arguments("ista_steps ista_tol learnable")(ista)


def _network(wrapper: Any) -> dict[str, Any]:
    return {"graph": {CLASS: GRAPH}, "network": None if wrapper.is_default else wrapper.network}


def _filter(sensing: nn.ChebFilter) -> dict[str, Any]:
    series = sensing._series
    is_named = series.function is None and series.response_name != "custom"
    response = {"response": series.response_name if is_named else series.design}
    return _arguments("graph learnable")(sensing) | response | {"order": len(series.design) - 1}


def _placement(same: str, **renamed: str) -> Callable[[Any], dict[str, Any]]:
    others = _arguments(f"graph fixed {same}", **renamed)
    return lambda placement: others(placement) | {"forbidden": (~placement.allowed).nonzero()[:, 0]}


# A module is stored as its public name and its constructor's arguments, which no release changes.
MODULES: dict[type, Callable[[Any], dict[str, Any]]] = {
    nn.Rollout: _arguments("sensors sensing estimator scorer placement selection turns"),
    nn.ChebFilter: _filter,
    nn.SubspaceEstimator: _arguments("dictionary window learnable on_nodes"),
    nn.OnlineDictionary: lambda m: _ista(m.ista) | m.closed_form.initial,
    nn.KalmanEstimator: _arguments(
        "sensors noise_std rank calibration_steps bounds learnable priority reference",
        variables="num_variables",
    ),
    nn.CorrectedEstimator: lambda m: {"estimator": m.estimator} | _network(m.network),
    nn.RecurrentEstimator: _arguments("width"),
    nn.BlendedEstimator: _arguments("estimator network"),
    nn.DiffusionEstimator: _arguments("graph width", variables="num_variables", covariates="num_covariates"),
    nn.AdaptiveEstimator: lambda m: _arguments("estimator network")(m.blend),
    **dict.fromkeys([nn.NeighbourhoodScorer, nn.AdaptiveScorer], _arguments("graph")),
    nn.NetworkScorer: lambda m: _network(m.network),
    nn.Limit: _arguments("value below variable"),
    nn.Peak: _arguments("below variable"),
    nn.GreedySelection: _arguments("scorer pool"),
    nn.VoronoiPlacement: _placement("move_cost closed", hops="reach"),
    nn.GreedyPlacement: _placement("pool"),
    nn.RoutePlacement: _placement(
        "move_cost budget read_en_route bases return_every u_turns closed", hops="reach"
    ),
    **dict.fromkeys([nn.SVDDictionary, nn.SpreadSelection, nn.UncertaintyScorer], _arguments()),
    **dict.fromkeys([nn.SchurScorer, nn.AOptimalScorer, nn.EOptimalScorer], _arguments()),
    **dict.fromkeys([nn.RandomScorer, nn.VarianceScorer], _arguments()),
}

# What a file that lacks an argument meant, where that is not today's default.
EARLIER_DEFAULTS: dict[type, dict[str, Any]] = {nn.RoutePlacement: {"u_turns": True}}


def stored_keys(kind: type) -> dict[str, str]:
    """The attribute that each key fills, in a dataclass of the table or a user's subclass of one."""
    return {key: name for base in kind.__mro__ if base in VALUES for key, name in VALUES[base][1].items()}
