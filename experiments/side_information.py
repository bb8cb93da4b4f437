"""What several variables and covariates cost in time and memory, and what one variable tells of another.

python experiments/side_information.py [--only variables|covariates] [--nodes N]
"""

import argparse
import resource
import time

import numpy as np
import torch

import dsp_torch as dsp


def smooth_fields(graph: dsp.Graph, steps: int, count: int, seed: int) -> np.ndarray:
    """Independent sums of waves with AR(1) amplitudes, `[steps, N, count]`, of variance about 1."""
    rng = np.random.default_rng(seed)
    shapes = np.cos(graph.pos @ rng.normal(0, 5, (2, 32)) + rng.uniform(0, 7, 32)).astype("f") / 4
    amplitudes = rng.standard_normal((steps, 32, count), "f")
    for step in range(1, steps):
        amplitudes[step] = 0.9 * amplitudes[step - 1] + 0.436 * amplitudes[step]
    return shapes @ amplitudes


def timed(
    model: dsp.Rollout, x: np.ndarray, history: int, covariates=None
) -> tuple[float, float, np.ndarray]:
    """The CPU seconds of `start`, the milliseconds of a step, and the errors."""
    before, after = (None, None) if covariates is None else np.split(covariates, [history])
    began = time.process_time()
    state = model.start(x[:history], covariates=before)
    started = time.process_time()
    estimate = model.replay(state, x[history:], covariates=after).estimate.numpy()
    return started - began, 1000 * (time.process_time() - started) / len(estimate), estimate


def variables() -> None:
    graph = dsp.Graph.from_points(np.random.default_rng(0).random((150, 2)))
    parts = smooth_fields(graph, 400, 3, 0)
    truth = parts @ np.array([[1, 0.98, 0.5], [0, 0.2, 0], [0, 0, 0.87]]) * [1, 100, 0.01]
    x = truth + 0.1 * truth.std((0, 1)) * np.random.default_rng(1).standard_normal(truth.shape)
    blind = x.copy()
    blind[300:, :, 0] = np.nan
    print("| Read | start, s | Step, ms | MSE of the first variable |\n|---|---|---|---|")
    for name, values in (
        ("One variable", x[..., 0]),
        ("Three", x),
        ("Three, the first only in the history", blind),
    ):
        model = dsp.presets.tracker(graph, 8, variables=3 if values.ndim == 3 else None)
        start, step, estimate = timed(model, values, 300)
        mse = np.mean((np.atleast_3d(estimate)[..., 0] - truth[300:, :, 0]) ** 2)
        print(f"| {name} | {start:.1f} | {step:.1f} | {mse:.3f} |", flush=True)


def covariates(nodes: int) -> None:
    graph = dsp.Graph.from_points(np.random.default_rng(0).random((nodes, 2)))
    known = smooth_fields(graph, 34, 10, 0)
    x = smooth_fields(graph, 34, 1, 1)[..., 0] + 2 * known[..., 0]
    start, step, _ = timed(dsp.presets.tracker(graph, 20), x, 24, known)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{nodes:,} nodes, ten covariates: start {start:.0f} s, step {step:.0f} ms, {peak:.1f} GiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["variables", "covariates"])
    parser.add_argument("--nodes", type=int, default=100_000)
    args = parser.parse_args()
    with torch.no_grad():
        if args.only != "covariates":
            variables()
        if args.only != "variables":
            covariates(args.nodes)
