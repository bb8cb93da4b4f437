"""Ragged lists of moves as padded tensors."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch.graph.routes import Route
from dsp_torch.nn.interfaces import Candidates


def padded_candidates(columns: np.ndarray, counts: np.ndarray, positions: Tensor) -> Candidates:
    """From rows of nodes, sensors and hops `[3, ΣM]`, run after run, and each run's number of them."""
    counts, slot, shape = counts[:, None], np.arange(counts.max()), (*positions.shape[:-1], -1)
    # Padding repeats a run's last candidate, so scorers need no special case for it.
    entry = (counts.cumsum(0) - counts + np.minimum(slot, counts - 1)).reshape(shape)
    arrays = *columns.take(entry, axis=1), (slot < counts).reshape(shape)
    return Candidates(*(torch.as_tensor(array, device=positions.device) for array in arrays))


def as_tensors(routes: list[Route], origins: Tensor) -> tuple[Tensor, Tensor]:
    """The ends `[..., K]` of one route from each of the `origins`, and the routes `[..., K, L]`."""
    longest = max(1, *map(len, routes))
    table = origins.new_tensor([[*route, *[-1] * (longest - len(route))] for route in routes])
    ends = origins.new_tensor([route[-1] if route else -1 for route in routes]).view(origins.shape)
    return ends.where(ends >= 0, origins), table.view(*origins.shape, -1)
