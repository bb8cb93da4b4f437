"""Times a forward and a backward pass of ChebFilterConv beside PyG's ChebConv, on one mini-batch."""

import statistics
import time
from collections.abc import Callable

import torch
from torch_geometric.data import Batch
from torch_geometric.nn import ChebConv

from dsp_torch.data.synthetic import sensor_graph
from dsp_torch.nn import ChebFilterConv

GRAPHS, NODES, CHANNELS, REPEATS = 32, 256, 16, 9


def milliseconds(calls: list[Callable[[], torch.Tensor]]) -> list[float]:
    """The median of each call. They take turns, so that a busy machine slows them alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(REPEATS):
        for call, own in zip(calls, times, strict=True):
            began = time.process_time()
            call().square().sum().backward()
            own.append(1000 * (time.process_time() - began))
    return [statistics.median(own) for own in times]


def main() -> None:
    torch.set_num_threads(1)
    graphs = [sensor_graph(NODES, seed=seed) for seed in range(GRAPHS)]
    batch = Batch.from_data_list([graph.to_pyg() for graph in graphs])
    given = torch.tensor([graph.lambda_max for graph in graphs])
    x = torch.randn(batch.num_nodes, CHANNELS, requires_grad=True)
    stock = ChebConv(CHANNELS, CHANNELS, K=21, normalization=None)

    print(f"{'What is trained':30} {'ChebConv':>10} {'Ours, λmax given':>20} {'Ours, λmax found':>20}")
    for label, learnable, edges in [
        ("The features", False, False),
        ("Also the coefficients", True, False),
        ("Also the edge weights", True, True),
    ]:
        ours = ChebFilterConv(learnable=learnable)
        inputs = x, batch.edge_index, batch.edge_weight.float().requires_grad_(edges), batch.batch
        calls = [(stock, given), (ours, given), (ours, None)]
        slow, *fast = milliseconds([lambda f=f, top=top, inputs=inputs: f(*inputs, top) for f, top in calls])
        print(f"{label:30} {slow:7.0f} ms", *(f"{each:9.0f} ms, {slow / each:4.1f}×" for each in fast))


if __name__ == "__main__":
    main()
