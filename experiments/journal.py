"""What `undo` and a file from yesterday cost a young fleet and an old one.

python experiments/journal.py [--steps 100 10000]
"""

import argparse
import tempfile
import time

import numpy as np
import pandas as pd

import dsp_torch as dsp

GRAPH = dsp.Graph.from_points(np.random.default_rng(0).random((30, 2)))
FIRST = pd.Timestamp("2025-01-01")


def field_at(hour: np.ndarray, node: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).normal(0, 0.1, np.broadcast(hour, node).shape)
    return np.sin(hour / 5 + 3 * GRAPH.pos[node, 0]) + noise


def readings(hours: range, vehicle: str) -> pd.DataFrame:
    hour, node = np.array(hours), np.random.default_rng(ord(vehicle)).integers(30, size=len(hours))
    time = FIRST + pd.to_timedelta(hour, "h")
    return pd.DataFrame({"time": time, "vehicle": vehicle, "node": node, "reading": field_at(hour, node)})


def seconds(call, *arguments) -> float:
    began = time.process_time()
    call(*arguments)
    return time.process_time() - began


def measure(steps: int) -> str:
    hours = np.arange(-60, 0)
    history = dsp.data.Field(
        field_at(hours[:, None], np.arange(30)), GRAPH, FIRST.to_numpy() + hours.astype("m8[h]")
    )
    with tempfile.TemporaryDirectory() as folder:
        fleet = dsp.Fleet.start(folder, dsp.presets.tracker(GRAPH, 2, calibration_steps=10), history)
        for first in range(0, steps, 1000):
            fleet.step(readings(range(first, min(first + 1000, steps)), "a"))
        step = seconds(fleet.step, readings(range(steps, steps + 1), "a"))
        undo = seconds(fleet.undo)
        late = seconds(fleet.step, readings(range(steps - 24, steps - 14), "b"))
    return f"| {steps:,} | {step:.2f} | {undo:.2f} | {late:.2f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", nargs="+", type=int, default=[100, 10_000])
    counts = parser.parse_args().steps
    measure(30)  # So that no figure includes an import.
    print("| Steps so far | The next step | `undo` | A file from 24 steps ago |\n|---|---|---|---|")
    for count in counts:
        print(measure(count), flush=True)
