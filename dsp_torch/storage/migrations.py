"""Brings what earlier releases wrote up to today's format. It works on blueprints, with no old code."""

import math
from typing import Any

import torch

# The tables describe what format 2 held. They must never follow a change in the code.
_HYPERPARAMETERS_2: dict[str, tuple[int, ...]] = {
    "log_lifetimes": (3,),
    "log_shrinkage": (2,),
    "log_noise": (),
    "kernel.log_spread_power": (),
    "kernel.log_factors.0": (1, 1, 1),
    "kernel.log_factors.1": (3, 1, 1),
    "kernel.log_factors.2": (1, 6, 1),
    "kernel.log_factors.3": (1, 1, 5),
    "kernel.log_factors.4": (3, 6, 1),
    "kernel.log_factors.5": (3, 1, 5),
    "kernel.log_factors.6": (1, 6, 5),
    "kernel.map_distance.log_stretch": (),
    "kernel.map_distance.shear": (),
    "kernel.map_distance.log_height": (),
    "kernel.far.log_length": (),
    "kernel.far.smoothness_logits": (2,),
    "kernel.near.log_length": (),
    "kernel.near.smoothness_logits": (2,),
    "kernel.along.log_length": (),
    "kernel.along.smoothness_logits": (2,),
    "flow.log_weight": (),
    "drift.log_weight": (),
    "drift.log_lifetime": (),
    "drift.pace": (2,),
    "drift.kernel.log_length": (),
    "drift.kernel.smoothness_logits": (2,),
    "seasons.log_lifetime": (),
    "seasons.log_wander": (2,),
    "seasons.log_harmonics": (4,),
    "seasons.log_slope": (),
}
# The keys that each belief always had, and those that it might have. Subclasses come first.
_KALMAN_2 = "estimate prior sensed climate posterior time uncertainty prospect scale width watch logbook"
_BELIEFS_2 = {
    "BlendedBelief": (f"{_KALMAN_2} second", "warp priority urgency filtered record"),
    "KalmanBelief": (_KALMAN_2, "warp priority"),
    "RecurrentBelief": ("estimate statistics memory deviation time", ""),
    "SubspaceBelief": ("estimate basis sensed_basis atoms codes window first", ""),
    "Belief": ("estimate", ""),
}
_KALMAN_KEYS_3 = {
    "climate": "node_moments",
    "uncertainty": "covariance",
    "prospect": "predicted_covariance",
    "scale": "variance_scale",
    "width": "std_factor",
    "watch": "detector",
    "logbook": "buffer",
}
# For every class of format 2, the keys that format 3 renamed.
_KEYS_3: dict[str, dict[str, str]] = {
    "KalmanBelief": _KALMAN_KEYS_3,
    "BlendedBelief": _KALMAN_KEYS_3 | {"second": "network", "urgency": "score_weight", "record": "sums"},
    "RecurrentBelief": {"memory": "hidden_state", "deviation": "std"},
    "Prior": {"novelty": "inflation_covariance"},
    "Posterior": {"coarse": "state"},
    "Detail": {"left": "remaining"},
    "Watch": {"seen": "count", "wildest": "max_innovation", "run": "repeats"},
    "Logbook": {"written": "received", "fitted": "received_at_fit"},
    "Warp": {"floor": "threshold", "bend": "scale"},
    **{name: {} for name in ("State", "Clock", "Belief", "SubspaceBelief", "NodeStatistics")},
    **{name: {} for name in ("Sensed", "DetailPrior", "Gaussian", "Log", "Priority")},
}
_CLASSES_3 = {"Watch": "FaultDetector", "Logbook": "ReadingBuffer"}


def migrated(blueprint: Any, version: int) -> Any:
    """A state's blueprint of that format, in today's."""
    for migration in (_from_format_1, _from_format_2)[version - 1 :]:
        blueprint = migration(blueprint)
    return blueprint


def _from_format_2(blueprint: Any) -> Any:
    """Format 2 held the code's own names, and the hyperparameters as one vector."""
    if type(blueprint) in (list, tuple):
        return type(blueprint)(map(_from_format_2, blueprint))
    if not isinstance(blueprint, dict):
        return blueprint
    parts = {key: _from_format_2(part) for key, part in blueprint.items()}
    if "class" not in parts:
        return parts
    name = base = parts["class"]
    if name not in _KEYS_3:
        # A user's belief does not name its base class, so that is told from its keys.
        bases = [each for each, (keys, _) in _BELIEFS_2.items() if parts.keys() >= set(keys.split())]
        if not bases:
            return parts
        base, inherited = bases[0], ["class", *" ".join(_BELIEFS_2[bases[0]]).split()]
        own = {key: parts.pop(key) for key in list(parts) if key not in inherited}
        parts["own"] = own
    if name == "Logbook":
        vector, shapes = parts["hyperparameters"], _HYPERPARAMETERS_2
        pieces = vector.split([math.prod(shape) for shape in shapes.values()], -1)
        parts["hyperparameters"] = {
            key: piece.reshape(vector.shape[:-1] + shapes[key])
            for key, piece in zip(shapes, pieces, strict=True)
        }
    parts["class"] = _CLASSES_3.get(name, name)
    return {_KEYS_3[base].get(key, key): part for key, part in parts.items()}


def _from_format_1(blueprint: Any) -> Any:
    """A state's blueprint, with every tracker belief in it rewritten."""
    if type(blueprint) in (list, tuple):
        return type(blueprint)(map(_from_format_1, blueprint))
    if not isinstance(blueprint, dict):
        return blueprint
    if isinstance(blueprint.get("forecast"), dict) and blueprint["forecast"].get("class") == "Gaussian":
        return _belief(**blueprint)
    return {key: _from_format_1(part) for key, part in blueprint.items()}


def _belief(prior: dict, sensed: dict, noise_gain: torch.Tensor, forecast: dict, **kept: Any) -> dict:
    """Format 1 held the forecast for the next step, and a residual that was white."""
    mean, runs, spread = prior["mean"], kept["scale"].shape, kept["climate"][..., 0]
    residual = prior["residual_variance"][..., None, :] * mean.new_tensor([[1], [0], [0]])
    residual = residual.clamp_min(1e-12 * spread[..., None, :] ** 2)
    nodes = torch.arange(mean.shape[-1], dtype=torch.int32).expand(mean.shape)
    detail = {
        "class": "DetailPrior",
        "variance": residual,
        "persistence": torch.zeros_like(prior["persistence"][..., :3]),
        "neighbours": nodes[..., None],
        "correlation": mean.new_ones(*mean.shape, 3, 1),
    }
    through_filter = {
        "class": "Sensed",
        "prior": _prior(sensed, None),
        "detail_variance": sensed["residual_variance"],
        "noise_gain": noise_gain,
    }
    return kept | {
        "prior": _prior(prior, detail),
        "sensed": None if torch.equal(sensed["basis"], prior["basis"]) else through_filter,
        "posterior": {
            "class": "Posterior",
            "coarse": {name: forecast[name] for name in ("class", "mean", "covariance", "time")},
            "detail": {"class": "Detail", "mean": torch.zeros_like(residual), "variance": residual},
        },
        "time": forecast["time"] - 1,
        "width": torch.ones_like(kept["scale"]),
        "watch": {
            "class": "Watch",
            "low": (mean - 3 * spread).amin(-1),
            "high": (mean + 3 * spread).amax(-1),
            "seen": mean.new_full(runs, 100),
            "wildest": mean.new_full(runs, 10),
            "repeat_rate": mean.new_full(runs, 0.1),
            "last": mean.new_zeros(*runs, 0),
            "run": torch.zeros(*runs, 0, dtype=torch.long),
            "suspect": torch.zeros(*runs, 0, dtype=torch.bool),
        },
        "logbook": None,
    }


def _prior(old: dict, detail: dict | None) -> dict:
    """Its only dynamics were the cycle's strength."""
    same = "class", "mean", "basis", "covariances", "novelty", "cycle", "frequency", "noise_variance"
    return {name: old[name] for name in same} | {
        "detail": detail,
        "persistence": old["persistence"][..., :3],
        "transition": old["persistence"][..., 3:, None],
        "dynamic_covariance": old["cycle_variance"][..., None, None],
        "loadings": torch.zeros_like(old["cycle"][..., 0, :, None]),
        "seasonal_loadings": old["cycle"][..., None],
    }
