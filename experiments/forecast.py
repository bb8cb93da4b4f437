"""Forecasts beside the last estimate and the history's mean, and the error at nodes just read.

python experiments/forecast.py [TASK ...] [--sensors K] [--ahead STEPS]
"""

import argparse

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch.benchmark import load_task
from dsp_torch.data.datasets.bundled import BUNDLED


@torch.no_grad()
def measure(task, sensors: int, ahead: int) -> str:
    model = presets.tracker(task.graph, sensors, task.hops, task.noise_std)
    state, mean, rows, at_sensors = (
        model.start(task.x[: task.test_start]),
        np.nanmean(task.x[: task.test_start], 0),
        [],
        [],
    )
    for time in range(task.test_start, len(task.x) - ahead):
        nodes = state.positions.numpy()
        estimate, state = model.step(state, task.x[time, nodes])
        at_sensors.append((estimate.numpy() - task.truth[time])[nodes])
        forecast, truth = model.forecast(state, ahead), task.truth[time + ahead]
        rows.append(
            [forecast.estimate[-1].numpy() - truth, estimate.numpy() - truth, mean - truth, forecast.std[-1]]
        )
    *misses, std = np.moveaxis(np.array(rows), 1, 0)
    ours, *plain = (np.nanmean(miss**2) for miss in misses)
    covered = (np.abs(misses[0]) < 1.645 * std).sum() / np.isfinite(misses[0]).sum()
    read = np.sqrt(np.nanmean(np.square(at_sensors))) / task.noise_std
    return f"| {task.name} | {sensors} | {ours / min(plain):.2f} | {covered:.0%} | {read:.2f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", default=list(BUNDLED))
    parser.add_argument("--sensors", type=int)
    parser.add_argument("--ahead", type=int, default=2)
    args = parser.parse_args()
    print(
        "| Field | K | MSE ÷ the better plain forecast | 90% covers | RMSE where read ÷ noise |\n"
        + "|---" * 5
        + "|"
    )
    for task in map(load_task, args.tasks):
        print(measure(task, args.sensors or task.sensors, args.ahead), flush=True)
