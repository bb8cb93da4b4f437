"""Forecasts beside the last estimate and the history's mean, and the error at nodes just read.

python experiments/forecast.py [CASE.npz ...] [--sensors K] [--ahead STEPS]
"""

import argparse

import numpy as np
import torch
from cases import BUNDLED, load_case

from dsp_torch import presets


@torch.no_grad()
def measure(case, sensors: int, ahead: int) -> str:
    model = presets.tracker(case.graph, sensors, case.hops, case.noise_std)
    state, mean, rows, at_sensors = (
        model.start(case.x[: case.history]),
        np.nanmean(case.x[: case.history], 0),
        [],
        [],
    )
    for time in range(case.history, len(case.x) - ahead):
        nodes = state.positions.numpy()
        estimate, state = model.step(state, case.x[time, nodes])
        at_sensors.append((estimate.numpy() - case.truth[time])[nodes])
        forecast, truth = model.forecast(state, ahead), case.truth[time + ahead]
        rows.append(
            [forecast.estimate[-1].numpy() - truth, estimate.numpy() - truth, mean - truth, forecast.std[-1]]
        )
    *misses, std = np.moveaxis(np.array(rows), 1, 0)
    ours, *plain = (np.nanmean(miss**2) for miss in misses)
    covered = (np.abs(misses[0]) < 1.645 * std).sum() / np.isfinite(misses[0]).sum()
    read = np.sqrt(np.nanmean(np.square(at_sensors))) / case.noise_std
    return f"| {case.name} | {sensors} | {ours / min(plain):.2f} | {covered:.0%} | {read:.2f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(BUNDLED))
    parser.add_argument("--sensors", type=int)
    parser.add_argument("--ahead", type=int, default=2)
    args = parser.parse_args()
    print(
        "| Field | K | MSE ÷ the better plain forecast | 90% covers | RMSE where read ÷ noise |\n"
        + "|---" * 5
        + "|"
    )
    for case in map(load_case, args.cases):
        print(measure(case, args.sensors or case.sensors, args.ahead), flush=True)
