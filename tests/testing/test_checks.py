from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pytest
import torch

from dsp_torch import nn
from dsp_torch.testing import CheckError, check_estimator, check_scorer
from tests.samples import point_graph

GRAPH = point_graph(17)


def kalman(**options):
    return nn.KalmanEstimator(3, calibration_steps=0, **options)


def perturbed(module):
    """Gates start at zero, which would hide the networks behind them."""
    for value in module.parameters():
        if value.requires_grad and not value.any():
            value.data += 0.1
    if hasattr(module, "share"):
        module.share.fill_(0.5)
    return module


ESTIMATORS = {
    "KalmanEstimator": lambda: kalman(learnable=True),
    "CorrectedEstimator": lambda: nn.CorrectedEstimator(kalman(), GRAPH),
    "RecurrentEstimator": lambda: nn.RecurrentEstimator(4),
    "BlendedEstimator": lambda: nn.BlendedEstimator(kalman(), nn.RecurrentEstimator(4)),
    "DiffusionEstimator": lambda: nn.DiffusionEstimator(GRAPH, 4),
    "AdaptiveEstimator": lambda: nn.AdaptiveEstimator(kalman(), nn.DiffusionEstimator(GRAPH, 4)),
    "SubspaceEstimator": lambda: nn.SubspaceEstimator(nn.OnlineDictionary(ista_steps=5), 5, learnable=True),
}
BOUND_SCORERS = {"NetworkScorer", "NeighbourhoodScorer", "AdaptiveScorer"}


@pytest.mark.parametrize(
    "name", [name for name in nn.__all__ if name.endswith("Estimator") and name != "Estimator"]
)
def test_our_estimators_pass(name):
    torch.manual_seed(0)
    check_estimator(perturbed(ESTIMATORS[name]()))


@pytest.mark.parametrize(
    "name", [name for name in nn.__all__ if name.endswith("Scorer") and name != "Scorer"]
)
def test_our_scorers_pass(name):
    torch.manual_seed(0)
    check_scorer(perturbed(getattr(nn, name)(*[GRAPH] * (name in BOUND_SCORERS))))


@dataclass(frozen=True)
class CheckedBelief(nn.Belief):
    extra: Any = None
    unsaved: Any = field(default=0.0, metadata={"saved": False})


class Pair(NamedTuple):
    first: torch.Tensor


class Smoothing(nn.Estimator):
    """Moves each node part of the way to its reading. `fault` rewrites the new belief."""

    def __init__(self, fault=None):
        super().__init__()
        self.gain, self.fault, self.calls = torch.nn.Parameter(torch.tensor(0.5)), fault, 0

    def start(self, history, sensing):
        return CheckedBelief(history.nanmean(-2))

    def forward(self, belief, positions, readings):
        self.calls += 1
        innovation = (readings - belief.estimate.gather(-1, positions)).nan_to_num()
        new = CheckedBelief(belief.estimate.scatter_add(-1, positions, self.gain * innovation))
        return (
            replace(new, **self.fault(self, belief, new.estimate, positions, readings)) if self.fault else new
        )


@pytest.mark.parametrize(
    ("rule", "cause", "fault"),
    [
        ("shapes", r"shape \[23\], got \[22\]", lambda m, old, x, at, y: {"estimate": x[..., 1:]}),
        ("shapes", "raised ZeroDivisionError", lambda m, old, x, at, y: 1 / 0),
        ("in_place", "'belief' in place", lambda m, old, x, at, y: {"estimate": old.estimate.copy_(x)}),
        ("in_place", "'readings' in place", lambda m, old, x, at, y: {"extra": y.nan_to_num_()}),
        ("in_place", "not in the module", lambda m, old, x, at, y: {"estimate": x + m.calls}),
        ("batches", "same run alone", lambda m, old, x, at, y: {"estimate": x - x.mean()}),
        ("batches", "must lead with", lambda m, old, x, at, y: {"extra": torch.ones(5)}),
        ("nan", "after one NaN", lambda m, old, x, at, y: {"estimate": x.scatter(-1, at, y)}),
        ("nan", "reading of 0", lambda m, old, x, at, y: {"estimate": x.scatter(-1, at, y.nan_to_num())}),
        ("gradients", "to the readings", lambda m, old, x, at, y: {"estimate": x.detach()}),
        (
            "gradients",
            "gain is not finite",
            lambda m, old, x, at, y: {"estimate": x.scatter_add(-1, at, (m.gain * y).nan_to_num())},
        ),
        ("saving", r"belief.extra\[0\] is a NamedTuple", lambda m, old, x, at, y: {"extra": [Pair(x)]}),
        ("saving", "only tensors", lambda m, old, x, at, y: {"extra": {1, 2}}),
        ("saving", "differently", lambda m, old, x, at, y: {"estimate": x + old.unsaved, "unsaved": 1.0}),
    ],
)
def test_a_faulty_estimator_is_told_the_rule_and_the_cause(rule, cause, fault):
    with pytest.raises(CheckError, match=f"Smoothing breaks the rule '{rule}'.*{cause}") as caught:
        check_estimator(Smoothing(fault))
    assert caught.value.rule == rule


class Highest(nn.Scorer):
    """Scores a node by its estimate. `fault` rewrites the scores."""

    def __init__(self, fault=lambda module, belief, scores: scores):
        super().__init__()
        self.gain, self.fault, self.calls = torch.nn.Parameter(torch.tensor(0.5)), fault, 0

    def forward(self, belief, positions, candidates):
        self.calls += 1
        return self.fault(self, belief, self.gain * belief.estimate.gather(-1, candidates.nodes))


class StaleTurns(Highest):
    def for_turns(self, belief, candidates, due):
        return lambda positions, turn: -self(belief, positions, candidates)


class StaleSelection(Highest):
    def for_selection(self, belief, nodes):
        while True:
            yield belief.estimate


def highest(belief, positions, candidates):
    return belief.estimate.gather(-1, candidates.nodes)


@pytest.mark.parametrize(
    ("rule", "cause", "scorer"),
    [
        ("shapes", "must have shape", Highest(lambda m, belief, scores: scores[..., None])),
        ("in_place", "'belief' in place", Highest(lambda m, belief, s: s + belief.estimate.mul_(2).sum())),
        ("in_place", "no state", Highest(lambda m, belief, scores: scores + m.calls)),
        ("batches", "same run alone", Highest(lambda m, belief, scores: scores - scores.mean())),
        ("nan", "is NaN", Highest(lambda m, belief, scores: (scores - 100).log())),
        ("gradients", "no gradient", Highest(lambda m, belief, scores: scores.detach())),
        ("fast_paths", "for_turns", StaleTurns()),
        ("fast_paths", "for_selection", StaleSelection()),
        ("saving", "a function", highest),
    ],
)
def test_a_faulty_scorer_is_told_the_rule_and_the_cause(rule, cause, scorer):
    with pytest.raises(CheckError, match=f"breaks the rule '{rule}'.*{cause}"):
        check_scorer(scorer, estimator=Smoothing())


def test_sound_parts_pass_and_are_left_as_they_were():
    estimator, generator = Smoothing().double(), torch.get_rng_state()
    check_estimator(estimator, GRAPH, sensors=1)
    check_scorer(Highest(), estimator=estimator, sensors=1)
    check_scorer(highest, estimator=estimator, skip=["saving"])
    assert estimator.training and not estimator.calls and estimator.gain.grad is None
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_estimator(Smoothing), "an instance"),
        (lambda: check_scorer(Highest), "an instance"),
        (lambda: check_estimator(Smoothing(), skip=["speed"]), "the rules are shapes"),
        (lambda: check_estimator(Smoothing(), "us-weather"), "graph must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
