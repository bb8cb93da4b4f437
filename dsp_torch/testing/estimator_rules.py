"""The rules that an estimator must keep."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch.graph import Graph
from dsp_torch.testing.rules import (
    identical,
    is_random,
    require,
    require_close,
    require_gradients,
    require_shape,
    run_rules,
    seeded,
    tensors_in,
    unchanged_by,
)
from dsp_torch.testing.saving import check_saving
from dsp_torch.testing.trial import RUNS, Trial


def check_estimator(
    estimator: nn.Estimator,
    graph: Graph | None = None,
    *,
    sensors: int = 3,
    history: int = 30,
    covariates: int = 0,
    skip: Collection[str] = (),
) -> None:
    """Raise a `CheckError` that names the rule and the cause, if the estimator breaks the contract.

    A copy is run on the CPU in evaluation mode, on a small seeded field. Accuracy is not checked.

    Args:
        estimator: An instance, trained or not.
        graph: The graph to run on. By default it is the `Graph` that the estimator holds, or a small one.
        sensors: K.
        history: How many snapshots `start` is given.
        covariates: How many changing covariates it is given.
        skip: Rules to leave out, of "shapes", "in_place", "batches", "nan", "gradients" and "saving".
    """
    rules = {"shapes": _shapes, "in_place": _in_place, "batches": _batches, "nan": _nan}
    rules |= {"gradients": _gradients, "saving": check_saving}
    run_rules(
        estimator,
        rules,
        lambda: Trial(estimator, nn.UncertaintyScorer(), graph, sensors, history, covariates),
        skip,
    )


def _shapes(trial: Trial) -> None:
    first = trial.start(trial.history[0])
    _require_belief("start", first, trial.field.shape[-1:])
    second = trial.read(first, trial.positions[0], trial.readings[0, :1])
    _require_belief("forward", second, trial.field.shape[-1:])
    _require_finite(second, "after readings without gaps")


def _in_place(trial: Trial) -> None:
    estimator, sensing = trial.estimator, trial.model.sensing
    belief = unchanged_by("start", trial.start, history=trial.history[0])
    for nodes, values in zip(trial.points(trial.positions[0]), trial.with_gaps(), strict=True):
        readings = nn.Readings(nodes, values, **trial.known(-1))
        belief = unchanged_by("forward", estimator.read, belief=belief, readings=readings)
        belief = unchanged_by("learn", estimator.learn, belief=belief, sensing=sensing)
    unchanged_by("wait", estimator.wait, belief=belief, steps=2)

    first = seeded(trial.read, belief, trial.positions[0], trial.readings[0]).estimate.clone()
    trial.belief(1)
    require(
        identical(first, seeded(trial.read, belief, trial.positions[0], trial.readings[0]).estimate),
        "the same belief and readings gave another estimate after an unrelated run; keep state in the "
        "belief and not in the module, and draw random numbers from torch",
    )


def _batches(trial: Trial) -> None:
    nodes = trial.field.shape[-1]
    batch = trial.belief(slice(None))
    _require_belief("forward, for a batch,", batch, (RUNS, nodes))
    for tensor in tensors_in(batch):
        cause = f"a belief of {RUNS} runs holds a tensor of shape {[*tensor.shape]}"
        require(tensor.shape[:1] == (RUNS,), f"{cause}; every tensor must lead with the runs' dimensions")
    # Training repeats a state along one more leading dimension.
    repeated = nn.State(trial.positions[:, 0], trial.start(trial.history)).repeat(3).belief
    nested = trial.read(repeated, *(x.expand(3, -1, -1, -1) for x in (trial.positions, trial.readings)))
    _require_belief("forward, for two leading dimensions,", nested, (3, RUNS, nodes))
    if is_random(trial.belief):
        return
    for run in range(RUNS):
        alone = trial.belief(run)
        for name in ("estimate", "std") if alone.std is not None else ("estimate",):
            cause = f"the {name} of a run in a batch is not that of the same run alone"
            require_close(getattr(batch, name)[run], getattr(alone, name), cause)
            require_close(getattr(nested, name)[-1, run], getattr(alone, name), cause)


def _nan(trial: Trial) -> None:
    first, positions = trial.start(trial.history[0]), trial.positions[0]
    gaps = trial.with_gaps()
    for steps, case in enumerate(["one NaN reading", "a step of only NaN", "readings that follow NaN"], 1):
        _require_finite(trial.read(first, positions, gaps[:steps]), f"after {case}")

    missing, zero, small = (
        seeded(trial.read, first, positions, gaps[:1].nan_to_num(fill)).estimate
        for fill in (torch.nan, 0.0, 0.01)
    )
    # An estimator that rejects 0 as an outlier also rejects its neighbour.
    require(
        identical(zero, small) or not identical(missing, zero),
        "a NaN reading is treated as a reading of 0; it must count as no reading",
    )

    history = trial.history[0].clone()
    history[::3, 0] = history[-1, 1] = torch.nan
    belief = trial.read(trial.start(history), positions, trial.readings[0])
    _require_finite(belief, "after a history with NaN")


def _gradients(trial: Trial) -> None:
    with torch.enable_grad():
        readings = trial.with_gaps().requires_grad_()
        belief = trial.belief(0, readings)
        loss = (belief.estimate - trial.field[0, -1]).square().mean()
        gradient: Tensor | None = None
        if loss.requires_grad:
            (gradient,) = torch.autograd.grad(loss, readings, retain_graph=True, allow_unused=True)
        require(
            gradient is not None and gradient.any(),
            "no gradient flows from the estimate to the readings; look for detach, no_grad or NumPy",
        )
        require(
            gradient is not None and gradient[~readings.isnan()].isfinite().all(),
            "the gradient of the readings is not finite; replace NaN before any arithmetic, not after it",
        )
        require_gradients(loss if belief.std is None else loss + belief.std.mean(), trial.estimator)


def _require_belief(method: str, belief: Any, shape: tuple[int, ...]) -> None:
    require(isinstance(belief, nn.Belief), f"{method} must return a Belief, got {type(belief).__name__}")
    require_shape(f"the estimate from {method}", belief.estimate, shape)
    if belief.std is not None:
        require_shape(f"the std from {method}", belief.std, shape)
        require(not (belief.std < 0).any(), f"the std from {method} is negative")


def _require_finite(belief: nn.Belief, case: str) -> None:
    require(belief.estimate.isfinite().all(), f"the estimate is not finite {case}")
    require(belief.std is None or belief.std.isfinite().all(), f"the std is not finite {case}")
