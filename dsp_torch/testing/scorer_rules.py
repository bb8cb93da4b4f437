"""The rules that a scorer must keep."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch.graph import Graph
from dsp_torch.nn.scorers.scorer import interface_of
from dsp_torch.testing.rules import (
    identical,
    is_random,
    require,
    require_close,
    require_gradients,
    require_shape,
    run_rules,
    seeded,
    unchanged_by,
)
from dsp_torch.testing.saving import check_saving
from dsp_torch.testing.trial import RUNS, Trial


def check_scorer(
    scorer: Any,
    graph: Graph | None = None,
    *,
    estimator: nn.Estimator | None = None,
    sensors: int = 3,
    history: int = 30,
    skip: Collection[str] = (),
) -> None:
    """Raise a `CheckError` that names the rule and the cause, if the scorer breaks the contract.

    A copy is run on the CPU in evaluation mode, on a small seeded field. A scorer that draws from torch's
    generator is not compared with its batches or its fast paths by value.

    Args:
        scorer: A module or a function of `(belief, positions, candidates)`.
        graph: The graph to run on. By default it is the `Graph` that a part holds, or a small one.
        estimator: Gives the beliefs to score. By default it is the tracker's, without calibration.
        sensors: K.
        history: How many snapshots the estimator starts from.
        skip: Rules to leave out, of "shapes", "in_place", "batches", "nan", "gradients", "fast_paths" and
            "saving".
    """
    if isinstance(scorer, type) or not callable(scorer):
        raise ValueError(f"scorer must be an instance of a module, or a function, got {scorer!r}")
    source = nn.KalmanEstimator(sensors, calibration_steps=0) if estimator is None else estimator
    rules = {"shapes": _shapes, "in_place": _in_place, "batches": _batches, "nan": _nan}
    rules |= {"gradients": _gradients, "fast_paths": _fast_paths, "saving": _saving}
    if getattr(source, "num_variables", None) is not None:
        raise ValueError("a scorer is checked on one variable; give an estimator without num_variables")
    run_rules(scorer, rules, lambda: Trial(source, scorer, graph, sensors, history), skip)


def _arguments(
    trial: Trial, run: Any = 0, readings: Tensor | None = None
) -> tuple[nn.Belief, Tensor, nn.Candidates]:
    positions = trial.positions[run, -1].clone()
    return trial.belief(run, readings), positions, trial.model.placement.candidates(positions)


def _shapes(trial: Trial) -> None:
    belief, positions, candidates = _arguments(trial)
    require_shape("the scores", trial.scorer(belief, positions, candidates), candidates.nodes.shape)


def _in_place(trial: Trial) -> None:
    belief, positions, candidates = _arguments(trial)
    unchanged_by("forward", trial.scorer, belief=belief, positions=positions, candidates=candidates)
    first = seeded(trial.scorer, belief, positions, candidates).clone()
    trial.scorer(*_arguments(trial, 1))
    require(
        identical(first, seeded(trial.scorer, belief, positions, candidates)),
        "the same arguments gave other scores after an unrelated call; keep no state in the module, and "
        "draw random numbers from torch",
    )


def _batches(trial: Trial) -> None:
    belief, positions, candidates = _arguments(trial, slice(None))
    scores = trial.scorer(belief, positions, candidates)
    require_shape("the scores of a batch", scores, candidates.nodes.shape)
    if is_random(trial.scorer, belief, positions, candidates):
        return
    for run in range(RUNS):
        cause = "the scores of a run in a batch are not those of the same run alone"
        require_close(scores[run, candidates.valid[run]], trial.scorer(*_arguments(trial, run)), cause)


def _nan(trial: Trial) -> None:
    for case, readings in ("without gaps", None), ("that were all NaN", trial.with_gaps()[:2]):
        require(
            not trial.scorer(*_arguments(trial, 0, readings)).isnan().any(),
            f"a score is NaN after readings {case}; to rule a node out, score it -inf",
        )


def _gradients(trial: Trial) -> None:
    arguments = _arguments(trial, 0, trial.with_gaps())
    with torch.enable_grad():
        scores = trial.scorer(*arguments)
        require_gradients(scores[scores.isfinite()].sum(), trial.scorer)


def _fast_paths(trial: Trial) -> None:
    scorer, (belief, positions, candidates) = trial.scorer, _arguments(trial)
    if is_random(scorer, belief, positions, candidates):
        return
    own, turns = interface_of(scorer), min(2, len(positions))
    due = candidates.sensor % turns == torch.arange(turns)[:, None]
    fast = own.for_turns(scorer, belief, candidates, due)
    for turn, used in enumerate(due):
        expected = scorer(belief, positions, candidates)[used]
        require_close(fast(positions, turn)[used], expected, "for_turns does not give the scores of forward")
        # These sensors now move as far as they can, which the next turn's scores must allow for.
        positions = positions.clone()
        for sensor in range(turn, len(positions), turns):
            positions[sensor] = candidates.nodes[
                ((candidates.sensor == sensor) * (1 + candidates.hops)).argmax()
            ]

    if own.for_selection is nn.Scorer.for_selection:
        return
    nodes = torch.arange(trial.graph.num_nodes)
    paths = own.for_selection(scorer, belief, nodes), nn.Scorer.for_selection(scorer, belief, nodes)
    scores, free = [next(path) for path in paths], torch.ones_like(nodes, dtype=torch.bool)
    for count, node in enumerate(positions, 1):
        require_close(scores[0][free], scores[1][free], "for_selection does not give the scores of forward")
        if count < len(positions):
            scores, free[node] = [path.send(node[None]) for path in paths], False


def _saving(trial: Trial) -> None:
    require(
        isinstance(trial.scorer, torch.nn.Module),
        "a state file cannot name a function; make it the forward of a torch.nn.Module",
    )
    check_saving(trial)
