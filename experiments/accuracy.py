"""The tracker, the tracker held still and PySensors, side by side.

python experiments/accuracy.py [CASE.npz ...] [--sensors 5 10 20 40]

Needs the `benchmark` extra. A case file is an .npz as for `dsp-torch run`, with `history` and
`noise_std` beside `x`, and optionally `truth` (`x` without its noise), `sensors` and `hops`.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pysensors
import torch
from matplotlib.figure import Figure

from dsp_torch import Graph, presets
from dsp_torch.data import read_field
from dsp_torch.data.bundled import BUNDLED

MOVING, STILL, PEER = "Tracker", "Tracker held still", "PySensors, best setting"


@dataclass
class Case:
    name: str
    graph: Graph
    x: np.ndarray
    truth: np.ndarray
    history: int
    noise_std: float
    sensors: int = 10
    hops: int = 1
    units: str = ""

    def mse(self, estimate):
        return float(np.nanmean((np.asarray(estimate) - self.truth[self.history :]) ** 2))


def load_case(source: str) -> Case:
    field = read_field(source)
    if source in BUNDLED:
        history, sensors = BUNDLED[source].history, BUNDLED[source].sensors
        noise = 0.1 * float(np.nanmean(np.nanstd(field.x[:history], axis=0)))
        x = field.x + np.random.default_rng(0).normal(0, noise, field.x.shape)
        return Case(source, field.graph, x, field.x, history, noise, sensors, units=field.units)
    with np.load(source) as file:
        if not {"history", "noise_std"} <= set(file):
            raise SystemExit(f"{source} needs the arrays history and noise_std")
        numbers = {
            key: file[key].item() for key in ("history", "noise_std", "sensors", "hops") if key in file
        }
        truth = file.get("truth", field.x)
        return Case(Path(source).stem, field.graph, field.x, truth, **numbers, units=field.units)


def peer_mse(case: Case, sensors: int) -> float:
    """PySensors at the best of up to 16 settings, picked in hindsight on the test period."""
    mean = np.nanmean(case.x[: case.history], axis=0)
    history, field = np.split(np.nan_to_num(case.x - mean), [case.history])
    modes = {
        min(count, *np.subtract(history.shape, 1))
        for count in (max(1, sensors // 2), sensors, 2 * sensors, 50)
    }
    errors = []
    for count, noise, greedy in itertools.product(modes, (case.noise_std, 3 * case.noise_std), (False, True)):
        optimizer = pysensors.optimizers.TPGR(sensors, noise=noise) if greedy else pysensors.optimizers.QR()
        model = pysensors.SSPOR(pysensors.basis.SVD(int(count), random_state=0), optimizer, sensors)
        with warnings.catch_warnings(action="ignore"):
            model.fit(history, seed=0, quiet=True)
            errors.append(case.mse(mean + model.predict(field[:, model.get_selected_sensors()], noise=noise)))
    return min(errors)


@torch.no_grad()
def compare(case: Case, sensors: int) -> dict[str, float]:
    moving, still = (presets.tracker(case.graph, sensors, hops, case.noise_std) for hops in (case.hops, 0))
    history, field = np.split(case.x, [case.history])
    began = time.perf_counter()
    state = moving.start(history)
    result = moving.replay(state, field)
    seconds = time.perf_counter() - began
    misses = np.abs(result.estimate.numpy() - case.truth[case.history :]) / result.std.numpy()
    return {
        MOVING: case.mse(result.estimate),
        STILL: case.mse(still.replay(state, field).estimate),
        PEER: peer_mse(case, sensors),
        "covered": (misses < 1.645).sum() / np.isfinite(misses).sum(),
        "seconds": seconds,
    }


def worth(mse: float, counts: list[int], errors: list[float]) -> str:
    """How many static sensors reach `mse`, interpolating between the counts tried on log scales."""
    best = np.minimum.accumulate(errors)
    if not best[-1] <= mse <= best[0]:
        return f"> {counts[-1]}" if mse < best[-1] else f"< {counts[0]}"
    return f"{np.exp(np.interp(-np.log(mse), -np.log(best), np.log(counts))):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(BUNDLED))
    parser.add_argument("--sensors", nargs="+", type=int, default=[5, 10, 20, 40])
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy.png"))
    args = parser.parse_args()

    cases, ratios = [load_case(source) for source in args.cases], []
    figure = Figure(figsize=(4.4 * len(cases), 3.6), layout="constrained")
    print("| Field | K | MSE | ÷ PySensors | Still ÷ PySensors | 90% covers |", end=" ")
    print("Worth, still | Worth, PySensors | Seconds |")
    print("|---" * 9 + "|")
    for case, axes in zip(cases, figure.subplots(1, len(cases), squeeze=False)[0], strict=True):
        counts = sorted({case.sensors, *(count for count in args.sensors if count < case.graph.num_nodes)})
        rows = [compare(case, count) for count in counts]
        curves = {method: [row[method] for row in rows] for method in (MOVING, STILL, PEER)}
        row = rows[counts.index(case.sensors)]
        ratios.append(row[MOVING] / row[PEER])
        cells = [
            case.name,
            case.sensors,
            f"{row[MOVING]:.3g}",
            f"{ratios[-1]:.2f}",
            f"{row[STILL] / row[PEER]:.2f}",
        ]
        cells += [f"{row['covered']:.0%}", *(worth(row[MOVING], counts, curves[m]) for m in (STILL, PEER))]
        print("|", " | ".join(map(str, cells)), f"| {row['seconds']:.0f} |", flush=True)
        for method, curve in curves.items():
            axes.loglog(counts, curve, marker="o", label=method)
        axes.set(xlabel="Sensors, K", ylabel=f"MSE ({case.units}²)" if case.units else "MSE")
        axes.set_title(case.name, parse_math=False)
        axes.set_xticks(counts, counts)
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3, which="both")
    figure.axes[0].legend()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=90)
    print(f"\nGeometric mean against PySensors: {np.exp(np.log(ratios).mean()):.2f}. Wrote {args.out}")


if __name__ == "__main__":
    main()
