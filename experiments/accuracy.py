"""The tracker, moving and held still, beside PySensors and textbook methods tuned on the test period.

python experiments/accuracy.py [CASE.npz ...] [--sensors 5 10 20 40]

Needs the `benchmark` extra. `cases.py` describes case files.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pysensors
import torch
from cases import BUNDLED, Case, load_case
from matplotlib.figure import Figure
from rivals import textbook_runs

from dsp_torch import presets

MOVING, STILL, PEER = "Tracker", "Tracker held still", "PySensors, best setting"
TEXTBOOK = "Textbook methods, best setting"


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
def compare(case: Case, sensors: int) -> dict:
    moving, still = (presets.tracker(case.graph, sensors, hops, case.noise_std) for hops in (case.hops, 0))
    history, field = np.split(case.x, [case.history])
    began = time.perf_counter()
    state = moving.start(history)
    result = moving.replay(state, field)
    seconds = time.perf_counter() - began
    misses = np.abs(result.estimate.numpy() - case.truth[case.history :]) / result.std.numpy()
    winner, textbook = min(textbook_runs(case, sensors), key=lambda run: run[1], default=("none", np.nan))
    return {
        TEXTBOOK: textbook,
        "winner": winner,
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
    print(
        "| Field | K | MSE | ÷ PySensors | ÷ best textbook method | That method | Still ÷ moving |", end=" "
    )
    print("90% covers | Worth, still | Worth, PySensors | Seconds |\n" + "|---" * 11 + "|")
    for case, axes in zip(cases, figure.subplots(1, len(cases), squeeze=False)[0], strict=True):
        counts = sorted({case.sensors, *(count for count in args.sensors if count < case.graph.num_nodes)})
        rows = [compare(case, count) for count in counts]
        curves = {method: [row[method] for row in rows] for method in (MOVING, STILL, PEER, TEXTBOOK)}
        row = rows[counts.index(case.sensors)]
        ratios.append(row[MOVING] / np.fmin(row[PEER], row[TEXTBOOK]))
        cells = [case.name, case.sensors, f"{row[MOVING]:.3g}"]
        cells += [f"{row[MOVING] / row[rival]:.2f}" for rival in (PEER, TEXTBOOK)]
        cells += [row["winner"], f"{row[STILL] / row[MOVING]:.2f}"]
        cells += [f"{row['covered']:.0%}", *(worth(row[MOVING], counts, curves[m]) for m in (STILL, PEER))]
        print("|", " | ".join(map(str, cells)), f"| {row['seconds']:.0f} |", flush=True)
        for method, curve in curves.items():
            axes.semilogx(counts, curve, marker="o", label=method)
        axes.set(xlabel="Sensors, K", ylabel=f"MSE ({case.units}²)" if case.units else "MSE")
        axes.set_title(case.name, parse_math=False)
        axes.set_xticks(counts, counts)
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3, which="both")
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=2, frameon=False)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=90)
    print(f"\nGeometric mean against the better rival: {np.exp(np.log(ratios).mean()):.2f}. Wrote {args.out}")


if __name__ == "__main__":
    main()
