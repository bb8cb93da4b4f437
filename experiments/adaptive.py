"""How a trained adaptive model does beside the tracker, as trained and on other graphs and fleets.

python experiments/adaptive.py CHECKPOINT [--field slicks]
python experiments/adaptive.py CHECKPOINT --speed
"""

import argparse
import resource
import statistics
import time

import numpy as np
import torch

import dsp_torch as dsp

HISTORY, STEPS, SEED = 2000, 500, 1  # The recipe trains on seed 0.


def compare(checkpoint: str, name: str) -> None:
    print("| Nodes | Sensors | MSE ÷ the tracker's | 90% interval covers |\n|---|---|---|---|")
    for nodes, sensors in (256, 8), (256, 4), (1024, 32), (1024, 8):
        field = dsp.data.simulate(name, nodes, HISTORY + STEPS, SEED)
        history, truth = field.x[:HISTORY], torch.tensor(field.x[HISTORY:])
        models = (
            dsp.load_checkpoint(checkpoint, field.graph, sensors),
            dsp.presets.tracker(field.graph, sensors, 2),
        )
        ours, tracker = (model(history, truth) for model in models)
        ratio = dsp.nn.masked_mse(ours.estimate, truth) / dsp.nn.masked_mse(tracker.estimate, truth)
        covered = ((ours.estimate - truth).abs() < 1.645 * ours.std).float().mean()
        print(f"| {nodes:,} | {sensors} | {ratio:.2f} | {covered:.0%} |", flush=True)


def speed(checkpoint: str, name: str) -> None:
    field = dsp.data.simulate(name, 100_000, 70, SEED)
    model, seconds = dsp.load_checkpoint(checkpoint, field.graph, 100), []
    state = model.start(field.x[:50])
    for snapshot in field.x[50:]:
        began = time.perf_counter()
        _, state = model.step(state, snapshot[np.asarray(state.positions)])
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"100,000 nodes, 100 sensors: {1000 * statistics.median(seconds):.0f} ms a step, {peak:.1f} GiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--field", default="slicks", help="the simulation that it was trained on")
    parser.add_argument("--speed", action="store_true", help="time a step on a large graph instead")
    arguments = parser.parse_args()
    with torch.no_grad():
        (speed if arguments.speed else compare)(arguments.checkpoint, arguments.field)
