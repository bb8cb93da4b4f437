"""Filling the gaps of snapshots by low-rank matrix completion.

A node's neighbours say little in the middle of a wide gap. The patterns that are found from the filled
snapshots would then repeat the bad guess, and with confidence. That matters to a map of the gaps themselves.
A tracker that goes on from the history does better with the plain fill, whose errors widen its patterns.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.graph.gaps import fill_history

_RANKS, _ITERATIONS = (1, 2, 4, 8, 16), 10
_MOST_VALUES, _LEAST_SHARE = 2**22, 0.005
_MARGIN = 0.8  # The completion must cut the error of the plain fill to this share.


def filled_snapshots(x: Tensor, graph: Graph, low_rank: bool) -> Tensor:
    """Snapshots `[H, N·V]` with no NaN: each variable from the neighbours, or if allowed by completion."""
    if not x.isnan().any():
        return x
    variables, fill = (
        x.unflatten(1, (graph.num_nodes, -1)).unbind(2),
        _completed if low_rank else fill_history,
    )
    return torch.stack([fill(each, graph) for each in variables], 2).flatten(1)


def _completed(x: Tensor, graph: Graph) -> Tensor:
    """The rank is the best on known values, which are hidden in the gaps' own shape."""
    gaps, filled = x.isnan(), fill_history(x, graph)
    hidden = gaps.roll(len(x) // 3, 0) & ~gaps
    if x.numel() > _MOST_VALUES or hidden.sum() < _LEAST_SHARE * x.numel():
        return filled
    rest = x.detach().masked_fill(hidden, torch.nan)
    plain = fill_history(rest, graph)
    errors = [
        (guess - x.detach())[hidden].double().square().mean() for guess in (plain, *_completions(rest, plain))
    ]
    errors[0] = _MARGIN * errors[0]
    best = int(torch.stack(errors).nan_to_num(torch.inf).argmin())
    for _, guess in zip(range(best), _completions(x, filled.detach()), strict=False):
        filled = guess.where(gaps, x)
    return filled


def _completions(x: Tensor, filled: Tensor) -> Iterator[Tensor]:
    """One for each rank, by regularised iterative PCA: the gaps take Σ (s − s₊²/s) uvᵀ over the leading
    singular triples of the centred, filled matrix, where s₊ is the next singular value.
    """
    ranks = [rank for rank in _RANKS if rank < min(x.shape) // 2]
    gaps = x.isnan() & ~x.isnan().all(0)  # Of a node that is never read, only its neighbours tell.
    width, generator = max(ranks, default=0) + 1, torch.Generator("cpu").manual_seed(0)
    right = torch.randn(x.shape[1], width, generator=generator, device="cpu").to(x)
    for rank in ranks:
        for _ in range(_ITERATIONS):
            mean = filled.mean(0)
            anomaly = filled - mean
            basis = torch.linalg.qr(anomaly @ right)[0]  # One step of subspace iteration.
            right, sizes, rotation = torch.linalg.svd(anomaly.T @ basis, full_matrices=False)
            shrunk = (sizes[:rank] - sizes[rank] * (sizes[rank] / sizes[:rank])).nan_to_num()
            filled = torch.addmm(mean, basis @ rotation[:rank].T * shrunk, right[:, :rank].T).where(
                gaps, filled
            )
        yield filled
