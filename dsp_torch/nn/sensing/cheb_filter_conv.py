"""The paper's graph filter as a PyG layer."""

import torch
from torch import Tensor
from torch_geometric.nn import ChebConv
from torch_geometric.utils import scatter

from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch._transforms import is_transformed
from dsp_torch.nn.sensing.chebyshev_series import ChebyshevSeries, Response
from dsp_torch.nn.sensing.lambda_max import laplacian_lambda_max
from dsp_torch.nn.sensing.sparse_operator import SparseOperator


class ChebFilterConv(ChebyshevSeries, ChebConv):
    """Y = Σₖ cₖ Tₖ(2L / λmax − I) X, where L = D − W: a `ChebConv` whose weights follow a frequency response.

    Every channel is filtered alike, so the output has the shape of the input. The filter is undirected: an
    edge that is listed one way acts both ways, and one that is listed more than once has the mean weight.

    Args:
        response: `"cosine"` for the paper's cos(πλ / 2λmax), `"identity"`, a function of an array or a
            tensor of eigenvalues λ, or the coefficients cₖ themselves.
        order: The degree of the polynomial, which is also how many hops the filter reaches.
        learnable: Whether the coefficients are trained. For a function, a correction to them is.
    """

    def __init__(self, response: Response = "cosine", order: int = 20, learnable: bool = False) -> None:
        with torch.random.fork_rng(devices=[]):  # ChebConv draws random weights, which are replaced.
            super().__init__(
                response, order, learnable, in_channels=1, out_channels=1, K=1, normalization=None, bias=False
            )

    @full_precision
    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        lambda_max: Tensor | float | None = None,
    ) -> Tensor:
        """Filter node features.

        Args:
            x: `[..., N, C]`.
            edge_index: `[2, E]`.
            edge_weight: `[E]`. All 1 by default.
            batch: The graph that each node belongs to, `[N]`, if there are several.
            lambda_max: The largest eigenvalue of L, for all graphs or for each. By default each graph's own
                is computed, and gradients pass through it to `edge_weight`.
        """
        _check_shapes(x, edge_index, edge_weight, batch)
        signal, nodes = at_least_single(x), x.shape[-2]
        edge_index, edge_weight = _undirected(edge_index, edge_weight, signal)
        if lambda_max is None:
            lambda_max = laplacian_lambda_max(edge_index, edge_weight, batch, nodes)
        else:
            lambda_max = _for_each_node(lambda_max, batch, signal)

        # Without edges L is 0, and any scale will do. The node numbers tell ChebConv whose scale is whose.
        scale, owner = lambda_max.where(lambda_max > 0, 1), torch.arange(nodes, device=x.device)
        edge_index, norm = self.__norm__(edge_index, nodes, edge_weight, None, scale, signal.dtype, owner)  # type: ignore[operator]
        if is_transformed() or self.explain:
            # propagate_type: (x: Tensor, norm: Tensor)
            y = self.apply_series(lambda term: self.propagate(edge_index, x=term, norm=norm), signal, scale)  # type: ignore[operator]
        else:
            y = self.apply_series(SparseOperator.from_entries(edge_index, norm, nodes), signal, scale)
        return y.to(x.dtype) if x.is_floating_point() else y

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def _undirected(edge_index: Tensor, edge_weight: Tensor | None, x: Tensor) -> tuple[Tensor, Tensor]:
    """As `to_undirected` with the mean, which `torch.compile` cannot trace."""
    (source, target), nodes = edge_index.long(), x.shape[-2]
    weight = x.new_ones(source.shape) if edge_weight is None else edge_weight.flatten().to(x.dtype)
    keys, slot = torch.cat([source * nodes + target, target * nodes + source]).unique(return_inverse=True)
    return torch.stack([keys // nodes, keys % nodes]), scatter(
        weight.repeat(2), slot, 0, keys.shape[0], "mean"
    )


def _for_each_node(lambda_max: Tensor | float, batch: Tensor | None, x: Tensor) -> Tensor:
    values = (lambda_max.to(x) if isinstance(lambda_max, Tensor) else x.new_tensor(lambda_max)).flatten()
    if len(values) == 1:
        return values.expand(x.shape[-2])
    if batch is None or (not is_transformed() and len(batch) and batch.max() >= len(values)):
        raise ValueError(f"lambda_max must be one number, or one for each graph in batch, got {len(values)}")
    return values[batch]


def _check_shapes(x: Tensor, edge_index: Tensor, edge_weight: Tensor | None, batch: Tensor | None) -> None:
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape [..., N, C], got {list(x.shape)}; use x[:, None] for one channel"
        )
    if edge_index.ndim != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        raise ValueError(f"edge_index must hold node indices in shape [2, E], got {list(edge_index.shape)}")
    nodes, edges = x.shape[-2], edge_index.shape[1]
    if edge_weight is not None and edge_weight.numel() != edges:
        raise ValueError(f"edge_weight must have shape [{edges}], got {list(edge_weight.shape)}")
    if batch is not None and (
        not isinstance(batch, Tensor) or batch.shape != (nodes,) or batch.is_floating_point()
    ):
        raise ValueError(
            f"batch must give the graph of each of the {nodes} nodes; pass lambda_max by keyword"
        )
    if edges and not is_transformed():
        if edge_index.min() < 0 or edge_index.max() >= nodes:
            raise ValueError(
                f"x has {nodes} nodes, but edge_index runs from {edge_index.min()} to {edge_index.max()}"
            )
        if batch is not None and (batch[edge_index[0]] != batch[edge_index[1]]).any():
            raise ValueError("edge_index joins nodes that batch puts in different graphs")
