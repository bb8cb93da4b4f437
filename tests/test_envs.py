import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env, data_equivalence

import dsp_torch as dsp
from dsp_torch.benchmark.tasks import Task
from dsp_torch.envs import SensingEnv
from tests.samples import point_graph, waves

GRAPH = point_graph(30)
TRUTH = waves(GRAPH, 70)
TASK = Task(
    "waves", GRAPH, TRUTH + np.random.default_rng(1).normal(0, 0.1, TRUTH.shape), TRUTH, 50, 60, 3, 2, 0.1
)


def tracker(graph=GRAPH, hops=2, **options):
    return dsp.presets.tracker(graph, 3, hops, calibration_steps=0, **options)


def play(env, policy, seed=0):
    steps = [env.reset(seed=seed)]
    while len(steps) <= env.episode_steps:
        steps.append(env.step(policy(env)))
    assert [step[2:4] for step in steps[1:]] == [(False, False)] * (env.episode_steps - 1) + [(False, True)]
    assert all(step[0] in env.observation_space for step in steps)
    return steps


def test_gymnasium_accepts_it_without_warnings():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="gymnasium")
        warnings.filterwarnings("error", module="dsp_torch")
        env = gymnasium.make("dsp_torch/Sensing-v0", task=TASK, model=tracker(), render_mode="rgb_array")
        check_env(env.unwrapped)
    env.reset(seed=0)
    first = env.render()
    env.step(env.unwrapped.model_action())
    assert first.dtype == np.uint8 and first.shape == env.render().shape and (first != env.render()).any()


@pytest.mark.parametrize(
    "build",
    [
        tracker,
        lambda: tracker(hops=None, budget=0.5, read_en_route=True, bases=[0, 0, 5], return_every=3),
        lambda: tracker(hops=[1, 2, None], fixed=[4], forbidden=[7]),
        lambda: dsp.presets.paper(GRAPH, 3, ista_steps=5),
    ],
)
def test_the_models_own_moves_give_the_rollouts_error(build):
    env = SensingEnv(TASK, "test", None, build())
    steps, result = play(env, SensingEnv.model_action), build()(TASK.history, TASK.x[60:])
    assert [step[0]["positions"].tolist() for step in steps] == result.positions[:-1].tolist()
    errors = dsp.nn.masked_mse(result.estimate, torch.tensor(TRUTH[60:]), -1)[1:]
    assert [-step[1] * env.scale**2 for step in steps[1:]] == pytest.approx(errors.tolist(), rel=1e-4)
    assert not any(step[-1]["replaced"].any() for step in steps)
    # Actions drawn without the mask are often illegal, and never raise.
    env.action_space.seed(0)
    assert any(step[-1]["replaced"].any() for step in play(env, lambda env: env.action_space.sample()))


def test_unread_values_change_only_the_reward():
    def run(task):
        env = SensingEnv(task, "train", None, tracker(), render_mode="rgb_array")
        return play(env, SensingEnv.model_action), env.render()

    steps, frame = run(TASK)
    x = TASK.x.copy()
    x[25:] += 9
    for row, step in enumerate(steps, 25):
        x[row, step[0]["positions"]] = TASK.x[row, step[0]["positions"]]
    altered, other_frame = run(replace(TASK, x=x, truth=TRUTH + 9))
    for ours, theirs in zip(steps, altered, strict=True):
        assert data_equivalence((ours[0], ours[-1]), (theirs[0], theirs[-1]), exact=True)
    assert steps[1][1] != altered[1][1] and np.array_equal(frame, other_frame)


@pytest.mark.parametrize(
    ("split", "rows"), [("train", (25, 50)), ("validation", (50, 60)), ("test", (60, 70))]
)
def test_it_calibrates_once_on_snapshots_before_the_episodes(split, rows, monkeypatch):
    model, histories = tracker(), []
    start = model.start
    monkeypatch.setattr(model, "start", lambda history: histories.append(history) or start(history))
    env = SensingEnv(TASK, split, 4, model)
    times = {env.reset(seed=seed) and env.state.belief.time for seed in range(8)}
    assert len(histories) == 1 and np.array_equal(histories[0], TASK.x[: rows[0]])
    assert env.snapshots == range(*rows) and len(times) > 1 and times <= set(range(rows[0], rows[1] - 4))


def test_the_seed_governs_a_random_model_and_spares_torchs_generator():
    env, generator = (
        SensingEnv(TASK, "test", None, tracker(scorer=dsp.nn.RandomScorer())),
        torch.get_rng_state(),
    )
    first, again, other = (play(env, SensingEnv.model_action, seed) for seed in (1, 1, 2))
    assert data_equivalence(first, again, exact=True) and not data_equivalence(first, other)
    assert torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [
        ([0, 3, 5], [0, 3, 5]),
        ([-1, 3, 5], [1, 3, 5]),  # A masked action.
        ([2, 1, 4], [2, 1, 4]),  # Sensors may swap.
        ([2, 2, 4], [1, 2, 4]),  # One that stays keeps its node.
        ([1, 3, 3], [1, 3, 4]),  # Of two that arrive, the first takes it.
        ([3, 3, 2], [3, 2, 4]),  # The loser stays, and so blocks a third.
    ],
)
def test_illegal_and_colliding_actions_stay_put(wanted, reached):
    path = dsp.Graph([np.arange(29), np.arange(1, 30)])
    model = tracker(path)
    model.selection.forward = lambda *_: torch.tensor([1, 2, 4])
    env = SensingEnv(replace(TASK, graph=path), model=model)
    observation, info = env.reset(seed=0)
    assert observation["moves"].tolist() == [[1, 0, 2, 3, -1], [2, 1, 3, 0, 4], [4, 3, 5, 2, 6]]
    assert np.array_equal(info["action_mask"], observation["moves"] >= 0)
    assert np.array_equal(env.action_masks(), np.ravel(info["action_mask"]))
    assert observation["move_std"][0].tolist() == [*observation["std"][[1, 0, 2, 3]], 0]
    assert env.action_space.sample(info["action_mask"])[0] < 4
    observation, *_, info = env.step((observation["moves"] == np.c_[wanted]).argmax(1))
    assert observation["positions"].tolist() == reached
    assert np.array_equal(info["replaced"], np.not_equal(wanted, reached))


def test_gaps_are_left_out_of_the_reward():
    x = TASK.x.copy()
    x[61], x[62, ::2] = np.nan, np.nan
    steps = play(SensingEnv(replace(TASK, x=x, truth=x), "test", None, tracker()), SensingEnv.model_action)
    assert steps[1][1] == 0 and -np.inf < steps[2][1] < 0


def test_it_takes_a_checkpoint():
    path = Path(__file__).parent / "storage/fixtures/paper-checkpoint-1.ckpt"
    env = SensingEnv(TASK, "test", 1, path, sensors=2)
    assert isinstance(env.model.estimator, dsp.nn.SubspaceEstimator) and env.action_space.shape == (2,)
    play(env, SensingEnv.model_action)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "val"}, "split must be"),
        ({"episode_steps": 0}, "episode_steps"),
        ({"render_mode": "human"}, "render_mode"),
        ({"task_seed": 1}, "no effect"),
        ({"model": 3}, "model must be"),
        ({"model": tracker(), "sensors": 2}, "its own sensors"),
        ({"model": tracker(point_graph(9))}, "is built on"),
        ({"task": replace(TASK, test_start=51), "split": "validation"}, "too short"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        SensingEnv(**{"task": TASK} | options)


def test_bad_calls():
    env = SensingEnv(TASK, "test", 1, tracker())
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.action_masks()
    with pytest.raises(ValueError, match="from 60 to 68"):
        env.reset(options={"start": 69})
    env.reset(options={"start": 68})
    for action in [0, 0], [0, 0, -1], [0, 0, 99], [0.0, 0.5, 0.0]:
        with pytest.raises(ValueError, match="3 whole numbers"):
            env.step(action)
    env.step(torch.zeros(3, dtype=torch.long))
    with pytest.raises(gymnasium.error.ResetNeeded, match="over"):
        env.step([0, 0, 0])


def test_without_gymnasium_the_error_names_the_extra():
    code = "import sys; sys.modules['gymnasium'] = None; import dsp_torch.envs"
    assert (
        "dsp-torch[gym]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
