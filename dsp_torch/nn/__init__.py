"""The loop and its parts: a sensing filter, an estimator, a scorer, a placement and a selection."""

from dsp_torch.nn.dictionaries.closed_form_update import ClosedFormUpdate
from dsp_torch.nn.dictionaries.online_dictionary import OnlineDictionary
from dsp_torch.nn.dictionaries.svd_dictionary import SVDDictionary
from dsp_torch.nn.dictionaries.unrolled_ista import UnrolledISTA
from dsp_torch.nn.estimators.blended_estimator import BlendedEstimator
from dsp_torch.nn.estimators.corrected_estimator import CorrectedEstimator
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.estimators.recurrent_estimator import RecurrentEstimator
from dsp_torch.nn.estimators.subspace_estimator import SubspaceEstimator
from dsp_torch.nn.interfaces import Belief, Candidates, Estimator, Forecast, Reconstruction
from dsp_torch.nn.loss import masked_mse, rollout_loss, std_loss
from dsp_torch.nn.networks.node_features import NODE_FEATURES, node_features
from dsp_torch.nn.placement.greedy_selection import GreedySelection
from dsp_torch.nn.placement.route_placement import RoutePlacement
from dsp_torch.nn.placement.spread_selection import SpreadSelection
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.rollout import Rollout
from dsp_torch.nn.scorers.network_scorer import NetworkScorer
from dsp_torch.nn.scorers.schur_scorer import SchurScorer
from dsp_torch.nn.scorers.uncertainty_scorer import UncertaintyScorer
from dsp_torch.nn.scorers.variance_scorer import VarianceScorer
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.nn.state import Plan, Result, State

__all__ = [
    "NODE_FEATURES",
    "Belief",
    "BlendedEstimator",
    "Candidates",
    "ChebFilter",
    "ClosedFormUpdate",
    "CorrectedEstimator",
    "Estimator",
    "Forecast",
    "GreedySelection",
    "KalmanEstimator",
    "NetworkScorer",
    "OnlineDictionary",
    "Plan",
    "Reconstruction",
    "RecurrentEstimator",
    "Result",
    "Rollout",
    "RoutePlacement",
    "SVDDictionary",
    "SchurScorer",
    "SpreadSelection",
    "State",
    "SubspaceEstimator",
    "UncertaintyScorer",
    "UnrolledISTA",
    "VarianceScorer",
    "VoronoiPlacement",
    "masked_mse",
    "node_features",
    "rollout_loss",
    "std_loss",
]
