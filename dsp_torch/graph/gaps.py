"""Stand-ins for missing values, for the parts that need complete snapshots."""

import torch
from torch import Tensor

from dsp_torch.graph.graph import Graph


def fill_from_neighbours(x: Tensor, graph: Graph) -> Tensor:
    """Replace each NaN in `[..., N]` by the mean of its known neighbours, or else of its snapshot."""
    known = ~x.isnan()
    if known.all():
        return x
    source, target = graph.edge_index.to(x.device)
    gappy = ~known.reshape(-1, graph.num_nodes).all(0)[target]
    source, target = source[gappy], target[gappy]
    values, counts = x.nan_to_num(), known.to(x.dtype)
    total, count = (torch.zeros_like(x).index_add(-1, target, v[..., source]) for v in (values, counts))
    snapshot = values.sum(-1, keepdim=True) / counts.sum(-1, keepdim=True).clamp_min(1)
    return torch.where(known, values, torch.where(count > 0, total / count.clamp_min(1), snapshot))


def fill_history(history: Tensor, graph: Graph) -> Tensor:
    """Replace each NaN in `[..., H, N]` by its node's mean plus its neighbours' departure from theirs."""
    known = ~history.isnan()
    if known.all():
        return history
    count = known.sum(-2, keepdim=True)
    mean = history.nan_to_num().sum(-2, keepdim=True) / count.clamp_min(1)
    mean = fill_from_neighbours(mean.masked_fill(count == 0, torch.nan), graph)
    return torch.where(known, history, mean + fill_from_neighbours(history - mean, graph))
