"""The loop and its parts: a sensing filter, an estimator, a scorer, a placement and a selection."""

from typing import TYPE_CHECKING, Any

from dsp_torch.nn import functional
from dsp_torch.nn.dictionaries.closed_form_update import ClosedFormUpdate
from dsp_torch.nn.dictionaries.online_dictionary import OnlineDictionary
from dsp_torch.nn.dictionaries.svd_dictionary import SVDDictionary
from dsp_torch.nn.dictionaries.unrolled_ista import UnrolledISTA
from dsp_torch.nn.estimators.adaptive_estimator import AdaptiveEstimator
from dsp_torch.nn.estimators.blended_estimator import BlendedEstimator
from dsp_torch.nn.estimators.corrected_estimator import CorrectedEstimator
from dsp_torch.nn.estimators.diffusion_estimator import DiffusionEstimator
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.estimators.recurrent_estimator import RecurrentEstimator
from dsp_torch.nn.estimators.subspace_estimator import SubspaceEstimator
from dsp_torch.nn.interfaces import (
    Belief,
    Calibration,
    Candidates,
    Effects,
    Estimator,
    Forecast,
    Move,
    Reconstruction,
)
from dsp_torch.nn.log import Log
from dsp_torch.nn.loss import masked_mse, rollout_loss, std_loss
from dsp_torch.nn.networks.node_features import NODE_FEATURES, node_features
from dsp_torch.nn.placement.greedy_placement import GreedyPlacement
from dsp_torch.nn.placement.greedy_selection import GreedySelection
from dsp_torch.nn.placement.route_placement import RoutePlacement
from dsp_torch.nn.placement.spread_selection import SpreadSelection
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.readings import Readings, takes_readings
from dsp_torch.nn.rollout import Rollout
from dsp_torch.nn.scorers.adaptive_scorer import AdaptiveScorer
from dsp_torch.nn.scorers.eigenvalue_scorers import AOptimalScorer, EOptimalScorer
from dsp_torch.nn.scorers.goals import Limit, Peak
from dsp_torch.nn.scorers.neighbourhood_scorer import NeighbourhoodScorer
from dsp_torch.nn.scorers.network_scorer import NetworkScorer
from dsp_torch.nn.scorers.random_scorer import RandomScorer
from dsp_torch.nn.scorers.schur_scorer import SchurScorer
from dsp_torch.nn.scorers.scorer import Scorer
from dsp_torch.nn.scorers.uncertainty_scorer import UncertaintyScorer
from dsp_torch.nn.scorers.variance_scorer import VarianceScorer
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.nn.state import Plan, Result, State

if TYPE_CHECKING:
    from dsp_torch.nn.sensing.cheb_filter_conv import ChebFilterConv

__all__ = [
    "NODE_FEATURES",
    "AOptimalScorer",
    "AdaptiveEstimator",
    "AdaptiveScorer",
    "Belief",
    "BlendedEstimator",
    "Calibration",
    "Candidates",
    "ChebFilter",
    "ChebFilterConv",
    "ClosedFormUpdate",
    "CorrectedEstimator",
    "DiffusionEstimator",
    "EOptimalScorer",
    "Effects",
    "Estimator",
    "Forecast",
    "GreedyPlacement",
    "GreedySelection",
    "KalmanEstimator",
    "Limit",
    "Log",
    "Move",
    "NeighbourhoodScorer",
    "NetworkScorer",
    "OnlineDictionary",
    "Peak",
    "Plan",
    "RandomScorer",
    "Readings",
    "Reconstruction",
    "RecurrentEstimator",
    "Result",
    "Rollout",
    "RoutePlacement",
    "SVDDictionary",
    "SchurScorer",
    "Scorer",
    "SpreadSelection",
    "State",
    "SubspaceEstimator",
    "UncertaintyScorer",
    "UnrolledISTA",
    "VarianceScorer",
    "VoronoiPlacement",
    "functional",
    "masked_mse",
    "node_features",
    "rollout_loss",
    "std_loss",
    "takes_readings",
]


def __getattr__(name: str) -> Any:
    if name == "ChebFilterConv":  # It imports PyG, which is slow to load and which a live step does not need.
        from dsp_torch.nn.sensing.cheb_filter_conv import ChebFilterConv

        return ChebFilterConv
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
