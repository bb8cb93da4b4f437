"""Checks the arguments of a `Rollout`'s methods against what its parts can take."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dsp_torch._checks import node_indices
from dsp_torch.nn._covariates import checked_covariates, covariates_keyword
from dsp_torch.nn._inputs import checked_log, checked_snapshots
from dsp_torch.nn.log import Log
from dsp_torch.nn.state import State

if TYPE_CHECKING:
    from dsp_torch.nn.rollout import Rollout


def history(model: Rollout, name: str, values: Any) -> Tensor | Log:
    """Snapshots `[..., T, N·V]`; or a `Log`, if one is given and the estimator takes it."""
    if isinstance(values, Log):
        log = checked_log(values, model.graph, model.variables)
        if getattr(model.estimator, "takes_log", False):
            return log
        values = log.snapshots(model.graph.num_nodes, model.variables)
    snapshots = checked_snapshots(name, values, model.graph, model._like, None, model.variables)
    if snapshots.isnan().flatten(-2).all(-1).any():
        raise ValueError(f"{name} holds nothing but NaN")
    return snapshots


def empty_history(model: Rollout, runs: torch.Size) -> Tensor:
    if model.estimator.needs_snapshots:
        raise ValueError(f"{type(model.estimator).__name__} needs a history; presets.tracker does not")
    return model._like.new_empty(*runs, 0, model.graph.num_nodes * (model.variables or 1))


def runs_and_steps(values: Tensor | Log) -> tuple[torch.Size, int]:
    return (torch.Size(), values.steps) if isinstance(values, Log) else (values.shape[:-2], values.shape[-2])


def history_keywords(model: Rollout, values: Tensor | Log, known: Tensor | None) -> dict[str, Any]:
    """What the estimator's `start` and `reconstruct` take beside these values, given `known` covariates."""
    return covariates_keyword(known) | ({"like": model._like} if isinstance(values, Log) else {})


def for_reconstruction(model: Rollout, x: Any, known: Any) -> tuple[Any, dict[str, Any]]:
    """The readings `x` and the `known` covariates as the estimator takes them: a history and keywords."""
    values = history(model, "x", x)
    return values, history_keywords(model, values, covariates(model, known, *runs_and_steps(values)))


def covariates(
    model: Rollout, values: Any, runs: torch.Size, steps: int | None, state: State | None = None
) -> Tensor | None:
    """As `checked_covariates`, or `None` for a run that has none."""
    last = None if state is None else state.covariates
    if values is None:
        if last is not None:
            raise ValueError(
                f"covariates are missing: the model has had {last.shape[-1]} so far; "
                "give them, with NaN for any that should keep their last value"
            )
        return None
    if not getattr(model.estimator, "takes_covariates", False):
        raise ValueError(
            f"{type(model.estimator).__name__} takes no covariates; presets.tracker and "
            "presets.adaptive do, as does an estimator of your own that sets takes_covariates"
        )
    return checked_covariates(values, model.graph, model._like, runs, steps, last)


def positions(model: Rollout, values: Any, runs: torch.Size, *, at_start: bool) -> Tensor:
    """A node for each sensor, `[*runs, K]`, where the placement allows the sensors to stand."""
    nodes = sensor_nodes(model, values, runs)
    model.placement.check_positions(nodes, at_start=at_start)
    return nodes


def sensor_nodes(model: Rollout, values: Any, runs: torch.Size) -> Tensor:
    """Any node for each sensor, `[*runs, K]`."""
    nodes = node_indices("positions", values, model.graph.num_nodes).to(model._like.device)
    if nodes.shape not in ((model.sensors,), (*runs, model.sensors)):
        raise ValueError(f"positions must have shape {[*runs, model.sensors]}, got {[*nodes.shape]}")
    return nodes.expand(*runs, -1).clone()
