"""python experiments/centralised.py --config configs/bandlimited.yaml --data.runs 10"""

from typing import Any

import numpy as np
import torch
from comparison import curves, draw_data, evaluate, mean_and_spread, run_script
from jsonargparse import Namespace
from torch import Tensor, nn

from dsp_torch.nn import (
    AOptimalScorer,
    Belief,
    Candidates,
    EOptimalScorer,
    GreedyPlacement,
    GreedySelection,
    Move,
    RandomScorer,
    SchurScorer,
    VoronoiPlacement,
)

READINGS = ("given the rest of its set", "as it was when chosen")


class Compared(VoronoiPlacement):
    """The distributed rule. Each step records ΣΨ(q) / ΣΨ(r), for the centralised r on the same atoms."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.ratios: list[Tensor] = []

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        move, sensors = super().plan(belief, positions, scorer, step, turns, explore), positions.shape[-1]
        q, r = move.positions, GreedySelection(scorer, self.graph.num_nodes)(belief, self, sensors)
        # The greedy rule chose its node k given its nodes before k.
        greedy = sum(total_score(belief, r[..., : k + 1], r[..., : k + 1], k) for k in range(sensors))
        within_set = total_score(belief, q, q) / total_score(belief, r, r)
        self.ratios.append(torch.stack([within_set, total_score(belief, q, positions) / greedy]))
        return move


def total_score(belief: Belief, nodes: Tensor, others: Tensor, first: int = 0) -> Tensor:
    """Σᵢ Ψ(nodesᵢ) from i = `first` on, each given all of `others` but its entry i."""
    sensor = torch.arange(nodes.shape[-1]).expand_as(nodes)
    candidates = Candidates(nodes, sensor, torch.zeros_like(nodes), nodes >= 0)
    return SchurScorer()(belief, others, candidates)[..., first:].sum(-1)


def main(settings: Namespace) -> None:
    """Compare the distributed rule with the centralised one and with other scores, and check the bound."""
    sensors = settings.model.sensors
    options = {name: value for name, value in settings.model.options.items() if name != "hops"}
    errors: dict[str, list] = {}
    ratios: dict[str, list[Tensor]] = {}
    torch.manual_seed(settings.data.seed)
    for data in draw_data(settings):
        compared = {"P = 1": Compared(data.graph, 1), "P = ∞": Compared(data.graph, None)}
        methods: dict[str, dict[str, Any]] = {
            "Centralised": {"placement": GreedyPlacement(data.graph)},
            **{label: {"placement": placement} for label, placement in compared.items()},
            "A-optimal, P = 1": {"scorer": AOptimalScorer()},
            "E-optimal, P = 1": {"scorer": EOptimalScorer()},
            "Random, P = 1": {"scorer": RandomScorer()},
            "Still, P = 0": {"hops": 0},
        }
        for label, parts in methods.items():
            errors.setdefault(label, []).append(evaluate(data, "paper", sensors, options | parts))
        for label, placement in compared.items():
            ratios.setdefault(label, []).extend(placement.ratios)

    central = curves(errors["Centralised"]).mean(axis=1)
    print("method            MSE ± sd over graphs  times the centralised  graphs below it")
    for label, outcomes in errors.items():
        mse = curves(outcomes).mean(axis=1)
        below = f"{(mse < central).sum()}/{len(mse)}"
        print(f"{label:17} {mean_and_spread(mse, '.4f'):^20} {mse.mean() / central.mean():22.2f}  {below}")

    print(f"\nΣΨ(q) / ΣΨ(r), which the paper bounds by 1/K = {1 / sensors:.3f} and 1")
    for label, steps in ratios.items():
        for reading, ratio in zip(READINGS, torch.cat(steps, -1).numpy(), strict=True):
            print(
                f"{label}, Ψ {reading:25}: least {ratio.min():.3f}, median {np.median(ratio):.3f}, "
                f"greatest {ratio.max():.3f}; of {ratio.size} steps, {(ratio > 1 + 1e-9).sum()} above 1 "
                f"and {(ratio < 1 / sensors).sum()} below 1/K"
            )


if __name__ == "__main__":
    run_script(main, "bandlimited.yaml")
