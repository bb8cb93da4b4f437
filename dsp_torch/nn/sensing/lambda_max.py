"""The largest Laplacian eigenvalue of every graph in a batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import get_laplacian, scatter

from dsp_torch._linalg import precise
from dsp_torch.nn.sensing.sparse_operator import SparseOperator

_STEPS = 40  # Of the Lanczos recurrence, between restarts.
_WORK, _LEAST_RESTARTS, _MOST_RESTARTS = 4_000_000, 5, 400  # The work is in nodes × restarts.


def laplacian_lambda_max(edge_index: Tensor, edge_weight: Tensor, batch: Tensor | None, nodes: int) -> Tensor:
    """λmax of each node's graph, `[N]`, for edges that are listed once in each direction.

    It is the Rayleigh quotient ½ Σ wᵢⱼ (uᵢ − uⱼ)² of the top eigenvector u. As u maximises that quotient,
    holding u constant gives the exact gradient in the weights.
    """
    graph = edge_index.new_zeros(nodes) if batch is None else batch.unique(return_inverse=True)[1]
    source, target = _top_eigenvectors(edge_index, edge_weight.detach(), graph)[edge_index]
    terms = precise(edge_weight) * (source - target) ** 2 / 2
    return scatter(terms, graph[edge_index[0]], 0, nodes)[graph].to(edge_weight.dtype)


# As a custom operator it is one step to `torch.compile`, which could not trace the loop's stopping rule.
@torch.library.custom_op("dsp_torch::top_eigenvectors", mutates_args=())
def _top_eigenvectors(edge_index: Tensor, edge_weight: Tensor, graph: Tensor) -> Tensor:
    """A unit eigenvector for each graph, side by side, `[N]`, by the restarted Lanczos method."""
    if not edge_weight.isfinite().all():
        raise ValueError("edge_weight holds NaN or infinity")
    weight, nodes = precise(edge_weight), len(graph)
    if not len(weight):
        return weight.new_zeros(nodes)
    index, values = get_laplacian(edge_index, weight, num_nodes=nodes)
    graphs, tolerance = int(graph.max()) + 1, torch.finfo(edge_weight.dtype).eps ** (2 / 3)
    # Each graph is scaled by its largest entry, so that one tolerance suits them all.
    largest = scatter(values.abs(), graph[index[0]], 0, graphs, "max")[graph[index[0]]]
    laplacian = SparseOperator.from_entries(index, values / largest.where(largest > 0, 1), nodes).matrix

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return a.new_zeros(graphs).index_add_(0, graph, a * b)

    start = torch.randn(nodes, dtype=weight.dtype, generator=torch.Generator().manual_seed(0), device="cpu")
    vector = start.to(weight.device)
    for _ in range(min(max(_WORK // nodes, _LEAST_RESTARTS), _MOST_RESTARTS)):
        vector = _ritz_vectors(laplacian, vector / dot(vector, vector).sqrt()[graph], graph, dot)
        image = laplacian @ vector
        residual = image - dot(vector, image)[graph] * vector
        if dot(residual, residual).max() <= tolerance**2:
            break
    return vector


def _ritz_vectors(
    matrix: Tensor, vector: Tensor, graph: Tensor, dot: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Each graph's best unit vector in the Krylov space of its part of `vector`."""
    basis, diagonal, beside = [], [], []
    before, negligible = torch.zeros_like(vector), torch.finfo(vector.dtype).eps * 1e3
    for _ in range(_STEPS):
        rest = matrix @ vector - before
        diagonal.append(dot(rest, vector))
        rest.addcmul_(diagonal[-1].index_select(0, graph), vector, value=-1)
        # A small graph runs out of directions, and its further vectors are 0.
        beside.append(torch.threshold(dot(rest, rest).sqrt(), negligible, 0))
        basis.append(vector)
        length = beside[-1].index_select(0, graph)
        before, vector = length * vector, (rest / length).nan_to_num_(0, 0, 0)

    lower = torch.stack(diagonal, -1).diag_embed() + torch.stack(beside[:-1], -1).diag_embed(-1)
    values, mixes = torch.linalg.eigh(lower)
    # Rounding repeats an eigenvalue that has converged, and one copy's vector may nearly vanish.
    # The projection of the start onto all the copies cannot.
    top = values >= values[:, -1:] - negligible
    mix = (mixes * (mixes[:, 0] * top)[:, None]).sum(-1)
    vector = torch.linalg.vecdot(torch.stack(basis, -1), mix[graph])
    return vector / dot(vector, vector).sqrt()[graph]


@_top_eigenvectors.register_fake
def _shape_only(edge_index: Tensor, edge_weight: Tensor, graph: Tensor) -> Tensor:
    return precise(edge_weight).new_empty(graph.shape)


@_top_eigenvectors.register_vmap
def _one_at_a_time(info: Any, dims: tuple[int | None, ...], *tensors: Tensor) -> tuple[Tensor, int]:
    def member(index: int) -> list[Tensor]:
        return [x if dim is None else x.select(dim, index) for x, dim in zip(tensors, dims, strict=True)]

    return torch.stack([_top_eigenvectors(*member(index)) for index in range(info.batch_size)]), 0
