"""An environment in which a policy moves the sensors of a `Rollout`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from dsp_torch import presets
from dsp_torch._checks import on_host, whole_number
from dsp_torch.benchmark.tasks import Task, load_task
from dsp_torch.envs.actions import most_moves, move_table, moved
from dsp_torch.nn import Rollout, State
from dsp_torch.storage import load_checkpoint

if TYPE_CHECKING:
    from dsp_torch.envs.frames import Frames

Observation = dict[str, Any]
_BOUND = 1000.0  # Gymnasium asks for finite bounds. This is in standard deviations of the history.


class SensingEnv(gymnasium.Env):
    """At each step the policy moves K sensors, they read the next snapshot, and the estimator takes it in.

    An action holds a number below A for each sensor, and sends sensor k to `observation["moves"][k, a]`.
    Action 0 is the shortest legal move, which is to stay unless the sensor must head for its base. It
    replaces a masked action, and that of a sensor that would end on another's node.
    The reward is −MSE / `scale`² of the new estimate. Episodes end by truncation.

    Args:
        task: A name or a file that `load_task` takes, or a `Task`.
        split: "train", "validation" or "test". The model is calibrated once, on earlier snapshots.
        episode_steps: The actions in an episode, if the split has room for them; `None` for the whole split.
        model: A `Rollout` on the task's graph, or the path of a checkpoint. By default it is the tracker.
        sensors: K, if not the task's.
        hops: P, if not the task's.
        task_seed: The seed of `load_task`, which draws the noise and any simulated field.
        render_mode: "rgb_array" or `None`.

    Attributes:
        mean: Of the calibration snapshots. Observed estimates are (estimate − `mean`) / `scale`.
        scale: The standard deviation of those snapshots, over all nodes and steps.
        snapshots: The rows of `task.x` that episodes are cut from.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        task: str | Path | Task = "plumes",
        split: str = "train",
        episode_steps: int | None = 100,
        model: Rollout | str | PathLike | None = None,
        sensors: int | None = None,
        hops: float | None = None,
        task_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, got {render_mode!r}")
        if isinstance(model, Rollout) and (sensors, hops) != (None, None):
            raise ValueError("a Rollout has its own sensors and hops, so give those when you build it")
        if isinstance(task, Task) and task_seed:
            raise ValueError("task_seed has no effect on a Task that is already loaded")
        self.render_mode = render_mode
        self.task = (task if isinstance(task, Task) else load_task(task, task_seed)).with_fleet(sensors, hops)
        self._history, self.snapshots = _periods(self.task, split)
        self.episode_steps = len(self.snapshots) - 1
        if episode_steps is not None:
            self.episode_steps = min(self.episode_steps, whole_number("episode_steps", episode_steps, 1))
        self.model = _model(model, self.task)
        if self.model.variables is not None:
            raise ValueError(
                f"the environment has one variable, but the model has variables={self.model.variables}"
            )
        with _seeded_torch(0):
            self._first = self.model.start(self._history)
        self.mean = float(np.nanmean(self._history, dtype=float))
        self.scale = float(np.nanstd(self._history, dtype=float)) or 1.0

        nodes, sensors, width = (
            self.task.graph.num_nodes,
            self.model.sensors,
            most_moves(self.model, self._first),
        )
        self.action_space = spaces.MultiDiscrete([width] * sensors)
        self.observation_space = spaces.Dict(
            {
                "estimate": spaces.Box(-_BOUND, _BOUND, (nodes,)),
                "std": spaces.Box(0, _BOUND, (nodes,)),
                "positions": spaces.Box(0, nodes - 1, (sensors,), np.int64),
                "moves": spaces.Box(-1, nodes - 1, (sensors, width), np.int64),
                "move_estimate": spaces.Box(-_BOUND, _BOUND, (sensors, width)),
                "move_std": spaces.Box(0, _BOUND, (sensors, width)),
            }
        )
        self._moves = np.full((sensors, width), -1)
        self._state: State | None = None
        self._frames: Frames | None = None
        self._snapshot = self._last = 0

    @property
    def state(self) -> State:
        """The model's state. Sensors stand at its `origins`, and its `positions` are its own next move."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before using the environment")
        return self._state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Read a random snapshot of the split, or `options["start"]`, at the model's start positions."""
        super().reset(seed=seed)
        starts = self.snapshots[: -self.episode_steps]
        start = (options or {}).get("start")
        start = (
            starts[self.np_random.integers(len(starts))] if start is None else whole_number("start", start, 0)
        )
        if start not in starts:
            raise ValueError(f"start must be from {starts[0]} to {starts[-1]} in this split, got {start}")
        self._last = start + self.episode_steps
        with self._running():
            # Waiting keeps the model's clock, and so any seasonal cycle, in step with the field.
            belief = self.model.estimator.wait(self._first.belief, start - self.snapshots.start)
            self._read(replace(self._first, belief=belief), start)
        return self._observation(), self._info(np.zeros(self.model.sensors, bool))

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        state, action = self.state, np.asarray(on_host(action))
        if self._snapshot == self._last:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        sensors, width = self._moves.shape
        if (
            action.shape != (sensors,)
            or action.dtype.kind not in "iu"
            or not self.action_space.contains(action)
        ):
            raise ValueError(
                f"an action is {sensors} whole numbers from 0 to {width - 1}, got {action.tolist()}"
            )
        wanted = self._moves[np.arange(sensors), action]
        with self._running():
            state = moved(self.model, state, wanted, self._moves[:, 0])
            self._read(state, self._snapshot + 1)
        truth = self.task.truth[self._snapshot]
        errors = (on_host(self.state.belief.estimate) - truth.astype(float))[~np.isnan(truth)]
        reward = -float(np.mean(errors**2)) / self.scale**2 if len(errors) else 0.0
        info = self._info(on_host(state.positions) != wanted)
        return self._observation(), reward, False, self._snapshot == self._last, info

    def action_masks(self) -> np.ndarray:
        """Which actions are legal, flattened to `[K · A]` as sb3-contrib expects."""
        _ = self.state
        return self._moves.ravel() >= 0

    def model_action(self) -> np.ndarray:
        """The action that makes the model's own next move, as a baseline or a teacher."""
        return (self._moves == on_host(self.state.positions)[:, None]).argmax(1)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._frames is None:
            from dsp_torch.envs.frames import Frames  # Matplotlib is slow to load.

            self._frames = Frames(self.task.graph, self._history, self.model.sensors, self.task.units)
        title = f"{self.task.name}, snapshot {self._snapshot}"
        return self._frames.draw(*self._belief(), on_host(self.state.origins), title)

    def _running(self) -> Any:
        return _seeded_torch(int(self.np_random.integers(2**63)))

    def _read(self, state: State, snapshot: int) -> None:
        self._state = self.model.replay(state, self.task.x[snapshot : snapshot + 1]).state
        self._snapshot, self._moves = snapshot, move_table(self.model, self._state, self._moves.shape[1])

    def _belief(self) -> tuple[np.ndarray, np.ndarray]:
        estimate, std = on_host(self.state.belief.estimate), self.state.std
        return estimate, np.zeros_like(estimate) if std is None else on_host(std)

    def _observation(self) -> Observation:
        estimate, std = self._belief()
        observation = {"positions": on_host(self.state.origins).copy(), "moves": self._moves.copy()}
        for name, values in ("estimate", estimate - self.mean), ("std", std):
            observation[name] = (values / self.scale).clip(-_BOUND, _BOUND).astype(np.float32)
            observation[f"move_{name}"] = np.where(self._moves < 0, 0, observation[name][self._moves])
        return observation

    def _info(self, replaced: np.ndarray) -> dict[str, Any]:
        return {"action_mask": tuple((self._moves >= 0).astype(np.int8)), "replaced": replaced}


@contextmanager
def _seeded_torch(seed: int) -> Iterator[None]:
    """A random model follows the environment's seed, and leaves the learner's generator as it was."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _periods(task: Task, split: str) -> tuple[np.ndarray, range]:
    """The snapshots to calibrate on, and the rows right after them that are left for episodes."""
    train = range(min(task.validation_start // 2, len(task.history)), task.validation_start)
    periods = {
        "train": train,
        "validation": range(task.validation_start, task.test_start),
        "test": range(task.test_start, len(task.x)),
    }
    if split not in periods:
        raise ValueError(f"split must be one of {', '.join(periods)}, got {split!r}")
    rows = periods[split]
    if len(rows) < 2 or not rows.start:
        raise ValueError(
            f"the {split} split of {task.name} is too short: it needs 2 snapshots, and 1 before to calibrate"
        )
    return replace(task, test_start=rows.start).history, rows


def _model(model: Any, task: Task) -> Rollout:
    hops: Any = task.hops
    if model is None:
        return presets.tracker(task.graph, task.sensors, hops, task.noise_std or None)
    if isinstance(model, str | PathLike):
        return load_checkpoint(model, task.graph, task.sensors, hops=hops)
    if not isinstance(model, Rollout):
        raise ValueError(f"model must be a Rollout or the path of a checkpoint, got {type(model).__name__}")
    if model.graph.num_nodes != task.graph.num_nodes:
        raise ValueError(f"the model is built on {model.graph}, but {task.name} is on {task.graph}")
    return model
