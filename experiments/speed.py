"""Times the methods beside their yardsticks, and reports the error with each timing.

python experiments/speed.py [--largest 1000000] [--out runs/speed.png]

Needs the `benchmark` extra. Graphs join random points to their 6 nearest neighbours. The field is a sum of
travelling waves with noise, in float32.
Each size runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import dsp_torch as dsp
from dsp_torch.data.synthetic import SIGNALS, sensor_graph

sys.path.append(str(Path(__file__).parents[1]))
from tests import reference

STEPS, NOISE = 20, 0.1
PAPER = partial(dsp.presets.paper, window=20, ista_steps=50, ista_tol=0)
METHODS = {"paper": (PAPER, 20), "tracker": (dsp.presets.tracker, 50)}  # With the history's length.


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_seconds(work, repeats: int) -> float:
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def waves(graph: dsp.Graph, steps: int) -> torch.Tensor:
    rng = np.random.default_rng(0)
    across = torch.tensor(rng.normal(0, 4, (8, 2)) @ graph.pos.T, dtype=torch.float32)
    along = torch.tensor(np.arange(steps)[:, None] * rng.uniform(0.1, 0.8, 8), dtype=torch.float32)
    return (along.cos() @ across.sin() + along.sin() @ across.cos()) / 2


def noisy(truth: torch.Tensor) -> torch.Tensor:
    return torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)).mul_(NOISE).add_(truth)


def points_graph(nodes: int) -> dsp.Graph:
    return dsp.Graph.from_points(np.random.default_rng(0).random((nodes, 2)), 6)


@torch.no_grad()
def measure(method: str, nodes: int, sensors: int, yardstick: bool = False) -> dict[str, float]:
    """Seconds for each stage of start-up and of a step, the MSE, and the peak memory."""
    (build, count), row = METHODS[method], {}
    graph, row["graph"] = timed(lambda: points_graph(nodes))
    truth = waves(graph, count + STEPS)
    history, field = noisy(truth).split([count, STEPS])
    truth = truth[count:].clone()
    row["λmax"] = timed(lambda: graph.lambda_max)[1] if method == "paper" else np.nan
    model = build(graph, sensors)
    belief, row["learn"] = timed(lambda: model.estimator.start(history, model.sensing))
    positions, row["place"] = timed(lambda: model.selection(belief, model.placement, sensors))

    def move(state):
        candidates = model.placement.candidates(state.positions)
        return model.placement(
            state.positions, candidates, model.scorer(state.belief, state.positions, candidates)
        )

    state, steps = dsp.State(positions, belief), []
    for sensed, snapshot in zip(model.sensing(field).contiguous(), truth, strict=True):
        (estimate, state), seconds = timed(partial(model.step, state, sensed[state.positions]))
        error = float((estimate - snapshot).square().mean())
        steps.append(
            (seconds, timed(lambda state=state: state.std)[1], timed(partial(move, state))[1], error)
        )
    row["step"], row["std"], row["move"], _ = np.median(steps, axis=0)
    row["mse"] = np.mean(steps, axis=0)[-1]
    row["GiB"] = peak_gib()

    if yardstick and method == "paper":
        weights, tall, wide = torch.randn(20), belief.basis.contiguous(), belief.basis.T.contiguous()
        products = (lambda: tall @ weights, lambda: weights @ wide)
        row["yardstick"] = min(median_seconds(product, STEPS) for product in products)
    elif yardstick:
        row["yardstick"], row["yardstick mse"] = pysensors_refit(
            history.numpy(), field.numpy(), truth.numpy(), sensors
        )
    return row


def pysensors_refit(history, field, truth, sensors: int) -> tuple[float, float]:
    import pysensors

    mean = history.mean(axis=0)
    model = pysensors.SSPOR(pysensors.basis.SVD(20, random_state=0), n_sensors=sensors)
    with warnings.catch_warnings(action="ignore"):
        seconds = median_seconds(partial(model.fit, history - mean, seed=0, quiet=True), 5)
        estimate = mean + model.predict((field - mean)[:, model.get_selected_sensors()], noise=NOISE)
    return seconds, float(np.mean((estimate - truth) ** 2))


@torch.no_grad()
def batch_against_reference() -> str:
    graph = sensor_graph(256)
    truth = SIGNALS["piecewise-constant"](graph, 40, 50, 0)
    history, field = np.split(truth + np.random.default_rng(0).normal(0, NOISE, truth.shape), [20], axis=1)
    result, ours = timed(lambda: dsp.presets.paper(graph, 8)(history, field))
    weights, start = graph.adjacency.toarray(), result.positions[0, 0].tolist()
    runs, theirs = timed(
        lambda: [reference.rollout(weights, *run, start)[0] for run in zip(history, field, strict=True)]
    )
    errors = [np.mean((np.asarray(estimate) - truth[:, 20:]) ** 2) for estimate in (result.estimate, runs)]
    cells = [
        f"{seconds:.1f} s, MSE {error:.3f}" for seconds, error in zip((ours, theirs), errors, strict=True)
    ]
    return " | ".join([*cells, f"{theirs / ours:.0f}× faster"])


def backward_against_forward(method: str, nodes: int) -> str:
    graph, count = points_graph(nodes), METHODS[method][1]
    truth = waves(graph, count + STEPS)
    history, field = noisy(truth).split([count, STEPS])
    model = PAPER(graph, 50, learnable=True) if method == "paper" else dsp.presets.tracker(graph, 20)
    state, field = model.start(history), field.requires_grad_()

    def loss():
        return dsp.nn.masked_mse(model.replay(state, field).estimate, truth[count:])

    with torch.no_grad():
        error, forward = float(loss()), median_seconds(loss, 5)
    both = median_seconds(lambda: loss().backward(retain_graph=True), 5)
    return f"{both:.2f} s, MSE {error:.3f} | {forward:.2f} s | {both / forward:.1f}×"


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def plot(rows: dict, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, stages, title in zip(
        figure.subplots(1, 2),
        (["step"], ["graph", "λmax", "learn", "place"]),
        ("One step", "Start-up"),
        strict=True,
    ):
        for method, sensors in ("paper", 50), ("tracker", 20):
            sizes = [nodes for name, nodes, count in rows if (name, count) == (method, sensors)]
            seconds = [
                np.nansum([rows[method, nodes, sensors][stage] for stage in stages]) for nodes in sizes
            ]
            axes.loglog(sizes, seconds, marker="o", label=f"{method}, K = {sensors}")
        axes.set(xlabel="Nodes, N", ylabel="Seconds", title=title)
        axes.grid(alpha=0.3, which="both")
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--largest", type=int, default=1_000_000, help="the most nodes; at least 100,000")
    parser.add_argument("--out", type=Path, default=Path("runs/speed.png"))
    args = parser.parse_args()
    small, middle, large = args.largest // 100, args.largest // 10, args.largest

    print("| Method | N | K | Graph, s | λmax, s | Learning, s | Start positions, s |", end=" ")
    print("Step, ms | Std, ms | MSE | Peak GiB |\n" + "|---" * 11 + "|")
    rows = {}
    for method, sensors, compared in ("paper", 50, large), ("tracker", 20, middle):
        for nodes, count in (small, sensors), (middle, sensors), (large, sensors), (middle, 500):
            row = rows[method, nodes, count] = alone(
                measure, method, nodes, count, (nodes, count) == (compared, sensors)
            )
            cells = [f"{row[stage]:.1f}" for stage in ("graph", "λmax", "learn", "place")]
            cells += [f"{1000 * row['step']:.1f}", f"{1000 * row['std']:.0f}" if method == "tracker" else ""]
            cells = [
                f"`{method}`",
                f"{nodes:,}",
                str(count),
                *cells,
                f"{row['mse']:.3f}",
                f"{row['GiB']:.1f}",
            ]
            print("|", " | ".join(cells).replace("nan", ""), "|", flush=True)
    plot(rows, args.out)

    def ratio(what: str, ours: float, theirs: float, remark: str = "") -> None:
        verdict = f"{ours / theirs:.1f}×" if ours > theirs / 2 else f"{theirs / ours:.0f}× faster"
        print(f"| {what} | {1000 * ours:.1f} ms | {1000 * theirs:.1f} ms{remark} | {verdict} |")

    paper, tracker = rows["paper", large, 50], rows["tracker", middle, 20]
    peer = tracker["yardstick"], f", MSE {tracker['yardstick mse']:.3f}"
    print("\n| What | It | Yardstick | Ratio |\n|---|---|---|---|")
    ratio("paper step, against a matrix-vector product", paper["step"], paper["yardstick"])
    ratio("tracker step, against a PySensors refit", tracker["step"], *peer)
    ratio("the same with its standard deviation", tracker["step"] + tracker["std"], *peer)
    ratio("tracker step at 10× the nodes", rows["tracker", large, 20]["step"], tracker["step"])
    ratio("paper's move at 100× the nodes", paper["move"], rows["paper", small, 50]["move"])
    print(f"| 50 runs as one batch, against NumPy | {alone(batch_against_reference)} |", flush=True)
    for method in METHODS:
        for nodes in (small, middle):
            cells = alone(backward_against_forward, method, nodes)
            print(f"| {method} with backward, N = {nodes:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
