"""The graph filter G through which sensors see the field."""

from typing import TYPE_CHECKING, Any, cast

import torch
from scipy import sparse
from torch import Tensor, nn

from dsp_torch._checks import as_tensor
from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch._transforms import is_transformed, untraced
from dsp_torch.graph import Graph
from dsp_torch.nn.sensing.chebyshev_series import ChebyshevSeries, Response, checked_coefficients
from dsp_torch.nn.sensing.sparse_operator import SparseOperator

if TYPE_CHECKING:
    from dsp_torch.nn.sensing.cheb_filter_conv import ChebFilterConv


class ChebFilter(nn.Module):
    """A `ChebFilterConv` bound to one graph: G = Σₖ cₖ Tₖ(2L / λmax − I), applied to signals `[..., N]`.

    If the graph is a single one with fixed weights, λmax and the sparse matrix are computed only once.

    Args:
        graph: Gives L and λmax.
        response: As for `ChebFilterConv`, like `order` and `learnable`.
    """

    def __init__(
        self, graph: Graph, response: Response = "cosine", order: int = 20, learnable: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(graph, Graph):
            raise ValueError(
                f"graph must be a dsp_torch.Graph, got {type(graph).__name__}; call Graph.from_pyg or "
                "Graph.from_networkx, or use nn.ChebFilterConv, which takes the graph at the call"
            )
        self.graph = graph
        self._operators: dict[tuple[torch.dtype, torch.device], SparseOperator] = {}
        self._lambda_max: float | None = None
        # PyG is slow to load, so the layer's base class holds the weights until the layer is needed.
        self._modules["conv"] = series = ChebyshevSeries(response, order, learnable)
        if callable(response) and graph.batch is None:
            series.start_from(checked_coefficients(self._followed_coefficients().detach().numpy()))

    @full_precision
    def forward(self, x: Any, *others: Any) -> Tensor:
        graph, x = self.graph, as_tensor(x).to(at_least_single(self._series.coefficients))
        if others or x.shape[-1:] != (graph.num_nodes,):
            raise ValueError(
                f"ChebFilter takes only a signal of shape [..., {graph.num_nodes}], got {list(x.shape)}; "
                "nn.ChebFilterConv takes features [N, C] and an edge_index"
            )
        if graph.learnable or graph.batch is not None:
            graph = graph.to(x)
            return self.conv(x[..., None], graph.edge_index, graph.edge_weight, graph.batch)[..., 0]
        if len(self.design) == 1 and not is_transformed() and self.is_identity:
            return x
        columns = x.reshape(-1, graph.num_nodes).T.contiguous()
        return self._series.apply_series(self._multiply, columns, None).T.reshape(x.shape)

    @property
    def conv(self) -> "ChebFilterConv":
        """The layer, built on first use around the same parameters, which an optimiser may already hold."""
        from dsp_torch.nn.sensing.cheb_filter_conv import ChebFilterConv

        if not isinstance(series := self._series, ChebFilterConv):
            with torch.device("cpu"):
                layer = ChebFilterConv(series.function or series.design, len(series.design) - 1)
            layer.design, layer.response_name, layer.lins = series.design, series.response_name, series.lins
            self._modules["conv"] = layer.train(series.training)
        return cast(ChebFilterConv, self._series)

    @property
    def design(self) -> list[float]:
        """The coefficients before any training."""
        return self._series.design

    @property
    def coefficients(self) -> Tensor:
        """The cₖ, `[order + 1]`."""
        if self._series.function is not None and self.graph.learnable:
            return self._followed_coefficients().to(self._series.coefficients)
        return self._series.coefficients

    @property
    def learnable(self) -> bool:
        return self._series.learnable

    @property
    def is_pointwise(self) -> bool:
        """Whether G only scales the signal, and no training will change that."""
        per_graph = self._series.function is not None and self.graph.batch is not None
        return not (per_graph or self.learnable or self.coefficients[1:].any())

    @property
    def is_identity(self) -> bool:
        """Whether a sensor reads its own node as it is."""
        return self.is_pointwise and bool(self.coefficients[0] == 1)

    def reset_parameters(self) -> None:
        """Return to the response given at construction."""
        self._series.reset_parameters()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.graph}, {self._series.extra_repr()})"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_operators": {}}  # CSR tensors cannot be deep-copied.

    @property
    def _series(self) -> ChebyshevSeries:
        return cast(ChebyshevSeries, self._modules["conv"])

    def _followed_coefficients(self) -> Tensor:
        """Those of a response that is a function, at the graph's present λmax."""
        top = torch.tensor(
            self.graph.lambda_max, dtype=torch.float64, device=self._series.coefficients.device
        )
        return self._series.coefficients_at(top).cpu()

    def _multiply(self, columns: Tensor) -> Tensor:
        """The product of 2L / λmax − I with signals `[N, C]`."""
        if self._lambda_max is None:
            self._lambda_max = untraced(lambda: self.graph.lambda_max) or 1.0
        if is_transformed():  # Sparse tensors cannot be traced.
            source, target = self.graph.edge_index.to(columns.device)
            flows = self.graph.edge_weight.to(columns)[:, None] * (columns[target] - columns[source])
            return (-columns).index_add(0, target, 2 / self._lambda_max * flows)
        key = columns.dtype, columns.device
        if key not in self._operators:
            matrix = (2 / self._lambda_max * self.graph.laplacian - sparse.eye_array(len(columns))).tocsr()
            with torch.inference_mode(
                False
            ):  # A tensor made in inference mode could not be used in training.
                offsets, indices = (as_tensor(x).to(columns.device) for x in (matrix.indptr, matrix.indices))
                self._operators = {key: SparseOperator(offsets, indices, as_tensor(matrix.data).to(columns))}
        return self._operators[key](columns)
