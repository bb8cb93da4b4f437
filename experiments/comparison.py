"""What the paper's experiments share: reading a config, running the four methods, and the table."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from dsp_torch import presets
from dsp_torch.nn import masked_mse
from dsp_torch.training import FieldDataModule, RolloutModule

ONE_HOP = "P = 1"


@dataclass(frozen=True)
class Outcome:
    """One method on one graph: the MSE `[runs, T]`, and the first run's estimate and positions."""

    mse: np.ndarray
    estimate: np.ndarray
    positions: np.ndarray


def run_script(experiment: Callable[[Namespace], None], config: str) -> None:
    """Call `experiment` with the settings of a config that `dsp-torch test` also takes."""
    default = Path(__file__).parents[1] / "configs" / config
    parser = ArgumentParser(description=experiment.__doc__, default_config_files=[str(default)])
    parser.add_argument("--config", action="config", help="Another YAML file.")
    parser.add_class_arguments(RolloutModule, "model")
    parser.add_class_arguments(FieldDataModule, "data")
    parser.add_argument("--trainer", type=dict, help="Read only by dsp-torch test.")
    parser.add_argument("--graphs", type=int, default=5, help="How many graphs to draw.")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="Where the figures go.")
    settings = parser.parse_args()
    try:
        if settings.graphs < 1:
            raise ValueError(f"graphs must be at least 1, got {settings.graphs}")
        settings.out.mkdir(parents=True, exist_ok=True)
        experiment(settings)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def draw_data(settings: Namespace) -> list[FieldDataModule]:
    """The data on each graph, from consecutive seeds."""
    options = settings.data.as_dict()
    draws = [FieldDataModule(**options | {"seed": options["seed"] + i}) for i in range(settings.graphs)]
    for data in draws:
        data.setup()
    return draws


@torch.no_grad()
def evaluate(data: FieldDataModule, method: str, sensors: int, options: dict) -> Outcome:
    model = presets.build(method, data.graph, sensors, **options).double()
    runs = [(model(batch.history, batch.field), batch.truth) for batch in data.test_dataloader()]
    mse = torch.cat([masked_mse(result.estimate, truth, -1) for result, truth in runs])
    first = runs[0][0]
    return Outcome(mse.numpy(), first.estimate[0].numpy(), first.positions[0].numpy())


def compare(draws: list[FieldDataModule], model: Namespace) -> dict[str, list[Outcome]]:
    """Each method's outcome on each graph."""
    window = {"window": model.options["window"]}
    methods = {
        "Static1": ("static1", window),
        "Static2": ("static2", window),
        ONE_HOP: ("paper", model.options | {"hops": 1}),
        "P = ∞": ("paper", model.options | {"hops": None}),
    }
    return {
        label: [evaluate(data, method, model.sensors, options) for data in draws]
        for label, (method, options) in methods.items()
    }


def curves(outcomes: list[Outcome]) -> np.ndarray:
    """The MSE at each step, averaged over the runs, `[graphs, T]`."""
    return np.array([outcome.mse.mean(axis=0) for outcome in outcomes])


def mean_and_spread(per_graph: np.ndarray, style: str) -> str:
    """The mean, and the standard deviation between graphs if there are several."""
    spread = f" ± {per_graph.std(ddof=1):{style}}" if len(per_graph) > 1 else ""
    return f"{per_graph.mean():{style}}{spread}"


def print_table(results: dict[str, list[Outcome]]) -> None:
    static = curves(results["Static1"])
    print("method   MSE ± sd over graphs  first 5 steps  last 5 steps  below Static1 at steps, on graphs")
    for label, outcomes in results.items():
        mse = curves(outcomes)
        curve, per_graph = mse.mean(axis=0), np.nanmean(mse, axis=1)
        # The margin keeps rounding from counting as a win.
        steps = (curve < 0.999 * static.mean(axis=0)).sum()
        graphs = (per_graph < 0.999 * np.nanmean(static, axis=1)).sum()
        print(
            f"{label:8} {mean_and_spread(per_graph, '.4f'):^20}"
            f" {curve[:5].mean():14.4f} {curve[-5:].mean():13.4f}"
            f"  {steps}/{len(curve)}, {graphs}/{len(mse)}"
        )
