"""Train MaskablePPO in the Gymnasium environment, and test it beside the tracker's moves and a random walk.

pip install ".[gym]" sb3-contrib
python experiments/reinforcement.py [--steps 16000] [--seed 0]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import FilterObservation
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor, nn

import dsp_torch.envs  # noqa: F401
from dsp_torch import presets
from dsp_torch.benchmark import Task, load_task

FEATURES = ["move_estimate", "move_std"]
WALKS = 5


class MoveScores(nn.Module):
    """One small network gives the logit of every move, from the estimate and the std where it leads."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(len(FEATURES), 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, features: Tensor) -> Tensor:
        return self.network(features.unflatten(-1, (len(FEATURES), -1)).mT).squeeze(-1)


class SharedPolicy(MaskableMultiInputActorCriticPolicy):
    """The library's policy with `MoveScores` as its actor, so that what one move teaches holds for all."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, net_arch={"pi": [], "vf": [64, 64]}, **options)
        self.action_net = MoveScores()
        self.optimizer.add_param_group({"params": self.action_net.parameters()})


def make(task: Task, split: str, episode_steps: int | None) -> gymnasium.Env:
    model = presets.tracker(task.graph, task.sensors, task.hops)
    env = gymnasium.make(
        "dsp_torch/Sensing-v0", task=task, split=split, episode_steps=episode_steps, model=model
    )
    return FilterObservation(env, FEATURES)


def mse(env: gymnasium.Env, policy: Callable[[Any, dict], np.ndarray]) -> float:
    (observation, info), rewards, truncated = env.reset(seed=0), [], False
    while not truncated:
        observation, reward, _, truncated, info = env.step(policy(observation, info))
        rewards.append(reward)
    return -np.mean(rewards) * env.unwrapped.scale**2


def main(steps: int, seed: int, split: str) -> None:
    task = load_task("fronts", sensors=3, hops=1, num_nodes=64)
    agent = MaskablePPO(
        SharedPolicy,
        make(task, "train", 100),
        learning_rate=3e-3,
        n_steps=1000,
        batch_size=250,
        gamma=0.8,  # A reading matters for only a few steps, and the field's later changes are noise.
        seed=seed,
    )
    began = time.process_time()
    agent.learn(steps)
    print(f"Trained for {agent.num_timesteps:,} steps in {time.process_time() - began:.0f} CPU seconds.\n")

    env = make(task, split, None)
    sensing = env.unwrapped
    env.action_space.seed(seed)

    def trained(deterministic: bool) -> Callable[[Any, dict], np.ndarray]:
        def act(observation: Any, info: dict) -> np.ndarray:
            masks = sensing.action_masks()
            return agent.predict(observation, action_masks=masks, deterministic=deterministic)[0]

        return act

    policies = {
        "The tracker's own moves": (lambda *_: sensing.model_action(), 1),
        "MaskablePPO, its likeliest moves": (trained(True), 1),
        "MaskablePPO, sampled": (trained(False), WALKS),
        "A random walk": (lambda _, info: env.action_space.sample(info["action_mask"]), WALKS),
        "Staying": (lambda *_: np.zeros(task.sensors, int), 1),
    }
    print(f"| Moves | MSE on the {split} split |\n|---|---|")
    for name, (act, runs) in policies.items():
        errors = [mse(env, act) for _ in range(runs)]
        spread = f" ± {np.std(errors, ddof=1) / np.sqrt(runs):.4f}" if runs > 1 else ""
        print(f"| {name} | {np.mean(errors):.4f}{spread} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=16_000)
    parser.add_argument("--seed", type=int, default=0, help="of the learner and the random walk")
    parser.add_argument("--split", choices=["validation", "test"], default="test", help="where to evaluate")
    main(**vars(parser.parse_args()))
