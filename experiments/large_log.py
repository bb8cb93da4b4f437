"""Maps a million readings on 50,000 nodes and 720 steps, beside a tenth of those readings and nodes.

python experiments/large_log.py

The field and the graph are those of `speed.py`. Each size runs in a process of its own.
"""

import torch
from speed import NOISE, alone, peak_gib, points_graph, timed, waves

import dsp_torch as dsp

STEPS = 720


@torch.no_grad()
def measure(nodes: int, readings: int) -> tuple[float, float, float, float]:
    graph, random = points_graph(nodes), torch.Generator().manual_seed(0)
    truth = waves(graph, STEPS)
    read = torch.randperm(truth.numel(), generator=random)[:readings].clone()
    log = torch.full_like(truth, torch.nan)
    log.view(-1)[read] = truth.view(-1)[read] + NOISE * torch.randn(readings, generator=random)
    result, seconds = timed(lambda: dsp.presets.tracker(graph, 1).reconstruct(log))
    miss = truth.sub_(result.estimate).abs_()
    return seconds, peak_gib(), float(miss.square().mean()), float((miss < 1.645 * result.std).float().mean())


if __name__ == "__main__":
    print("| Nodes | Readings | Seconds | Peak GiB | MSE | 90% covers |\n" + "|---" * 6 + "|")
    for nodes, readings in (5_000, 100_000), (50_000, 1_000_000):
        seconds, memory, mse, covered = alone(measure, nodes, readings)
        print(
            f"| {nodes:,} | {readings:,} | {seconds:.0f} | {memory:.1f} | {mse:.2g} | {covered:.0%} |",
            flush=True,
        )
