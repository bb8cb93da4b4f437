"""Brings what earlier releases wrote up to today's format. It works on blueprints, with no old code."""

from typing import Any

import torch


def from_format_1(blueprint: Any) -> Any:
    """A state's blueprint, with every tracker belief in it rewritten."""
    if type(blueprint) in (list, tuple):
        return type(blueprint)(map(from_format_1, blueprint))
    if not isinstance(blueprint, dict):
        return blueprint
    if isinstance(blueprint.get("forecast"), dict) and blueprint["forecast"].get("class") == "Gaussian":
        return _belief(**blueprint)
    return {key: from_format_1(part) for key, part in blueprint.items()}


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
