"""The loop and its parts: a sensing filter, an estimator, a scorer, a placement and a selection."""

from dsp_torch.nn.blended_estimator import BlendedEstimator
from dsp_torch.nn.cheb_filter import ChebFilter
from dsp_torch.nn.closed_form_update import ClosedFormUpdate
from dsp_torch.nn.corrected_estimator import CorrectedEstimator
from dsp_torch.nn.greedy_selection import GreedySelection
from dsp_torch.nn.interfaces import Belief, Candidates, Estimator, Forecast, Reconstruction
from dsp_torch.nn.kalman_estimator import KalmanEstimator
from dsp_torch.nn.loss import masked_mse, rollout_loss, std_loss
from dsp_torch.nn.network_scorer import NetworkScorer
from dsp_torch.nn.node_features import NODE_FEATURES, node_features
from dsp_torch.nn.online_dictionary import OnlineDictionary
from dsp_torch.nn.recurrent_estimator import RecurrentEstimator
from dsp_torch.nn.rollout import Rollout
from dsp_torch.nn.route_placement import RoutePlacement
from dsp_torch.nn.schur_scorer import SchurScorer
from dsp_torch.nn.spread_selection import SpreadSelection
from dsp_torch.nn.state import Plan, Result, State
from dsp_torch.nn.subspace_estimator import SubspaceEstimator
from dsp_torch.nn.svd_dictionary import SVDDictionary
from dsp_torch.nn.uncertainty_scorer import UncertaintyScorer
from dsp_torch.nn.unrolled_ista import UnrolledISTA
from dsp_torch.nn.variance_scorer import VarianceScorer
from dsp_torch.nn.voronoi_placement import VoronoiPlacement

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
