"""10,000 live steps of the tracker in float32: memory, error and coverage as they go.

python experiments/endurance.py

The field is simulated: smooth and persistent, with a daily cycle and a wandering mean. Its swings double
half-way. The fleet starts with no history and keeps learning. A tenth of its readings are lost, one in a
hundred is a spike or a fill value, a sensor sticks for 30 steps in every 1,000,
and 12 steps in every 500 are missed.
"""

import itertools
import resource
import tempfile
from pathlib import Path

import numpy as np
import torch

import dsp_torch as dsp
from dsp_torch.data.synthetic import sensor_graph

NODES, STEPS, REPORTS, NOISE = 60, 10_000, 5, 0.1


def snapshots(graph, rng):
    smooth = dsp.ChebFilter(graph, lambda eigenvalue: (1 + 10 * eigenvalue) ** -1.0)
    weather, level = np.zeros(NODES), 280.0
    for step in itertools.count():
        swing = 2 if step > STEPS / 2 else 1
        weather = 0.9 * weather + swing * smooth(rng.standard_normal(NODES)).numpy()
        level += 0.02 * rng.standard_normal()
        yield level + weather + np.sin(2 * np.pi * step / 24) * graph.pos[:, 0]


@torch.no_grad()
def main():
    graph, rng = sensor_graph(NODES), np.random.default_rng(0)
    field, model = snapshots(graph, rng), dsp.presets.tracker(graph, 4)
    state, rows = model.start(None, every=1), []
    print(" step    MSE  90% covers  peak MiB  state KiB")
    for time, truth in enumerate(field):
        if time % 500 in range(200, 212):
            continue
        readings = truth[state.positions] + rng.normal(0, NOISE, 4)
        readings = np.where(rng.random(4) < 0.01, rng.choice([-9999, 0, 400], 4), readings)
        if time % 1000 in range(700, 730):
            readings[0] = 281.5
        estimate, state = model.step(state, np.where(rng.random(4) < 0.1, np.nan, readings), time=time)
        miss = np.abs(estimate.numpy() - truth)
        rows.append([np.mean(miss**2), np.mean(miss < 1.645 * state.std.numpy())])
        if state.steps % (STEPS // REPORTS) == 0:
            peak, (mse, covered) = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, np.mean(rows, 0)
            with tempfile.TemporaryDirectory() as folder:
                dsp.save(path := Path(folder) / "state.pt", model, state)
                size = path.stat().st_size / 1024
            print(f"{state.steps:5} {mse:6.3f} {covered:11.0%} {peak:9.0f} {size:10.0f}", flush=True)
            rows.clear()
        if state.steps == STEPS:
            return


if __name__ == "__main__":
    main()
