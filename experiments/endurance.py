"""10,000 live steps of the tracker in float32: memory, error and coverage as they go.

python experiments/endurance.py

The field is simulated: smooth and persistent, with a daily cycle, a wandering mean and a tenth of its
readings lost. Its swings double half-way.
"""

import resource

import numpy as np
import torch

import dsp_torch as dsp
from dsp_torch.data.synthetic import sensor_graph

NODES, HISTORY, STEPS, REPORTS, NOISE = 60, 200, 10_000, 5, 0.1


def snapshots(graph, rng):
    smooth = dsp.ChebFilter(graph, lambda eigenvalue: (1 + 10 * eigenvalue) ** -1.0)
    weather, level = np.zeros(NODES), 280.0
    for step in range(HISTORY + STEPS):
        swing = 2 if step > HISTORY + STEPS / 2 else 1
        weather = 0.9 * weather + swing * smooth(rng.standard_normal(NODES)).numpy()
        level += 0.02 * rng.standard_normal()
        yield level + weather + np.sin(2 * np.pi * step / 24) * graph.pos[:, 0]


@torch.no_grad()
def main():
    graph, rng = sensor_graph(NODES), np.random.default_rng(0)
    field, model = snapshots(graph, rng), dsp.presets.tracker(graph, 4)
    state = model.start(
        np.array([next(field) for _ in range(HISTORY)]) + rng.normal(0, NOISE, (HISTORY, NODES))
    )
    totals = np.zeros(2)
    print(" step    MSE  90% covers  peak MiB")
    for truth in field:
        readings = truth[state.positions] + rng.normal(0, NOISE, 4)
        estimate, state = model.step(state, np.where(rng.random(4) < 0.1, np.nan, readings))
        miss = np.abs(estimate.numpy() - truth)
        totals += np.array([np.mean(miss**2), np.mean(miss < 1.645 * state.std.numpy())]) * REPORTS / STEPS
        if state.steps % (STEPS // REPORTS) == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"{state.steps:5} {totals[0]:6.3f} {totals[1]:11.0%} {peak:9.0f}", flush=True)
            totals[:] = 0


if __name__ == "__main__":
    main()
