"""What steering for a question gains and costs, and how honest and how dear joint draws are.

python experiments/questions.py [--only goals|draws] [--tasks NAME_OR_FILE ...]
"""

import argparse
import time

import numpy as np
import torch
from scipy.stats import norm

import dsp_torch as dsp

STEPS = 250


def losses(result: dsp.Result, truth: np.ndarray, limit: float) -> np.ndarray:
    """The Brier score of the chance of exceeding, how far the estimated peak falls short, and the MSE."""
    estimate, known = result.estimate.numpy(), np.isfinite(truth)
    brier = np.mean((norm.sf(limit, estimate, result.std.numpy()) - (truth > limit))[known] ** 2)
    at_peak = truth[np.arange(len(truth)), np.where(known, estimate, -np.inf).argmax(1)]
    shortfall = np.nanmean(np.fmax.reduce(truth, 1) - at_peak)
    return np.array([brier, shortfall, np.nanmean((estimate - truth) ** 2)])


def goals(task: dsp.benchmark.Task) -> str:
    period = slice(task.test_start, task.test_start + STEPS)
    history, field, truth = task.x[: task.test_start], task.x[period], np.asarray(task.truth[period])
    limit = float(np.nanquantile(truth, 0.9))
    plain, by_limit, by_peak = (
        losses(
            dsp.presets.tracker(task.graph, task.sensors, task.hops, task.noise_std, goal=goal)(
                history, field
            ),
            truth,
            limit,
        )
        for goal in (None, dsp.Limit(limit), dsp.Peak())
    )
    return " | ".join(f"{ratio:.2f}" for ratio in (*(by_limit / plain)[[0, 2]], *(by_peak / plain)[1:]))


def draws(task: dsp.benchmark.Task) -> str:
    """Each step has as many readings as the task has sensors, at random. An area is a tenth of the nodes."""
    x, truth, rng = np.asarray(task.x[:STEPS]), np.asarray(task.truth[:STEPS]), np.random.default_rng(0)
    log = np.where(rng.random(x.shape).argsort(1) < task.sensors, x, np.nan)
    model, seconds = dsp.presets.tracker(task.graph, 1), []
    for samples in 0, 100:
        began = time.process_time()
        result = model.reconstruct(log, samples=samples)
        seconds.append(time.process_time() - began)
    joint, independent = [], []
    for centre in rng.permutation(task.graph.pos)[:20]:
        nearest = np.linalg.norm(task.graph.pos - centre, axis=1).argsort()[: x.shape[1] // 10]
        known = np.isfinite(truth[:, nearest])
        weights, steps = known / known.sum(1, keepdims=True).clip(1), known.any(1)
        mean = np.nansum(truth[:, nearest] * weights, 1)
        low, high = np.quantile(
            (result.samples[..., nearest].numpy() * weights).sum(-1), [0.05, 0.95], axis=0
        )
        miss = (result.estimate[:, nearest].numpy() * weights).sum(1) - mean
        joint.extend(((low <= mean) & (mean <= high))[steps])
        independent.extend(
            (abs(miss) < 1.645 * np.linalg.norm(result.std[:, nearest].numpy() * weights, axis=1))[steps]
        )
    covered = f"{np.mean(joint):.0%} | {np.mean(independent):.0%}"
    return f"{covered} | {seconds[0]:.1f} | {seconds[1] / seconds[0]:.2f}"


HEADINGS = {
    goals: "Limit: Brier score | Limit: MSE | Peak: shortfall | Peak: MSE",
    draws: "Covered, by draws | Covered, nodes independent | The map, s | With 100 draws, ×",
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["goals", "draws"])
    parser.add_argument("--tasks", nargs="+", default=["us-weather", "pacific-sst", "plumes"])
    args = parser.parse_args()
    torch.manual_seed(0)
    for measure, heading in HEADINGS.items():
        if args.only in (None, measure.__name__):
            print(f"\n| Task | {heading} |\n|---|---|---|---|---|")
            for task in map(dsp.benchmark.load_task, args.tasks):
                print(f"| {task.name} | {measure(task)} |", flush=True)


if __name__ == "__main__":
    main()
