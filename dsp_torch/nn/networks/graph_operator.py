"""Message passing with fixed weights on the edges."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch_geometric.nn import MessagePassing

from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch._transforms import is_transformed


class GraphOperator(MessagePassing):
    """Applies a power of a sparse matrix A to features `[N, ...]`: node i receives Σⱼ Aᵢⱼ xⱼ in each hop.

    Args:
        matrix: A, `[N, N]`.
    """

    edge_index: Tensor
    edge_weight: Tensor

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__(aggr="sum", node_dim=0)
        entries, self.num_nodes = matrix.tocoo(), matrix.shape[0]
        edge_index = torch.from_numpy(np.stack([entries.col, entries.row])).long()
        self.register_buffer("edge_index", edge_index, persistent=False)
        self.register_buffer("edge_weight", torch.from_numpy(entries.data).float(), persistent=False)
        self._matrices: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}

    @full_precision
    def forward(self, x: Tensor, hops: int = 1) -> Tensor:
        columns = at_least_single(x).reshape(len(x), -1)
        if not is_transformed():
            return _Power.apply(columns, *self._csr(columns), hops).view(x.shape).to(x.dtype)
        for _ in range(hops):
            # propagate_type: (x: Tensor, weight: Tensor)
            columns = self.propagate(self.edge_index, x=columns, weight=self.edge_weight)  # type: ignore[operator]
        return columns.view(x.shape).to(x.dtype)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight[:, None].to(x_j) * x_j

    def __repr__(self) -> str:
        return f"{type(self).__name__}(num_nodes={self.num_nodes}, entries={len(self.edge_weight)})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_matrices": {}}  # CSR tensors cannot be deep-copied.

    def _csr(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A and its transpose. A sparse product fuses `message` and the sum, and is many times faster."""
        key, size = (like.dtype, like.device), (self.num_nodes, self.num_nodes)
        if key not in self._matrices:
            with torch.inference_mode(False), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse")
                values = self.edge_weight.to(like)
                matrix, transpose = (
                    torch.sparse_coo_tensor(index, values, size, device=like.device).to_sparse_csr()
                    for index in (self.edge_index.flip(0), self.edge_index)
                )
            self._matrices = {key: (matrix, transpose)}
        return self._matrices[key]


class _Power(torch.autograd.Function):
    """Aᵏx. PyTorch's own backward pass would transpose A again for every product."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, transpose: Tensor, hops: int) -> Tensor:
        ctx.backward_arguments = transpose, matrix, hops
        for _ in range(hops):
            x = matrix @ x
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return _Power.apply(gradient.contiguous(), *ctx.backward_arguments), None, None, None
