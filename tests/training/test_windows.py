import pytest
import torch

from dsp_torch import presets
from dsp_torch.nn import Rollout, VoronoiPlacement
from dsp_torch.nn.scorers.scorer import Scorer
from dsp_torch.training import FieldDataModule, RolloutModule, histories
from dsp_torch.training.windows import with_random_moves
from tests.samples import point_graph, waves
from tests.training import parts

pytestmark = [
    pytest.mark.usefixtures("fields"),
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]


def data(**settings):
    return FieldDataModule("field.npz", **{"val_steps": 2, "windows": 3, "episode_steps": 4} | settings)


class Stay(Scorer):
    def forward(self, belief, positions, candidates):
        raise AssertionError("the fast path was not taken")

    def for_turns(self, belief, candidates, due):
        assert due.shape[-2] == 2
        return lambda positions, turn: -candidates.hops.float()


def test_each_sensor_moves_at_random_with_the_given_probability():
    graph = point_graph(60)
    sensing, x = parts.factory(graph).sensing, torch.as_tensor(waves(graph, 22)).expand(100, -1, -1)
    model = Rollout(2, sensing, parts.Nudge(), Stay(), VoronoiPlacement(graph), turns=2)
    never, sometimes, always = (
        (with_random_moves(model, share)(x[:, :2], x[:, 2:]).positions.diff(dim=1) != 0).float()
        for share in (0, 0.25, 1)
    )
    assert not never.any()
    assert sometimes.mean() / always.mean() == pytest.approx(0.25, abs=0.03)
    assert sometimes.prod(-1).mean() == pytest.approx(float(sometimes.mean()) ** 2, abs=0.02)


def test_a_model_steers_itself_on_windows(trainer):
    module = RolloutModule(3, "neural", {"width": 4}, truncation=2, exploration=0.2)
    fit = trainer(limit_val_batches=0)
    fit.fit(module, data())
    assert fit.global_step == 6 and all(weight.isfinite().all() for weight in module.parameters())


def test_impossible_exploration_is_refused():
    with pytest.raises(ValueError, match="exploration is a probability"):
        RolloutModule(3, exploration=1.5)
    with pytest.raises(ValueError, match="exploration below 1"):
        with_random_moves(presets.tracker(point_graph(), 3, recurrent_network=True), 0.5)


def test_a_scorer_with_weights_trains_on_windows(trainer):
    scorer = parts.Scorer()
    trainer().fit(RolloutModule(3, estimator=parts.Nudge(), scorer=scorer), data())
    assert scorer.weight != 1


def test_a_fold_is_hashed_once(trainer, monkeypatch):
    hashed, fingerprint = [], histories.fingerprint
    monkeypatch.setattr(histories, "fingerprint", lambda x: hashed.append(1) or fingerprint(x))
    trainer(limit_val_batches=0).fit(RolloutModule(factory=parts.factory), data(windows=30, episode_steps=1))
    assert len(hashed) == 5


def test_a_history_that_changes_in_place_is_measured_again():
    history = torch.randn(1, 10, 4)
    before = histories.history_variance(history)
    assert histories.history_variance(history.mul_(2)) == pytest.approx(4 * before)
