"""The graph filter G through which sensors see the field."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import sparse
from torch import Tensor, nn

from dsp_torch._checks import as_tensor, whole_number
from dsp_torch._linalg import at_least_single, full_precision
from dsp_torch.graph import Graph

if TYPE_CHECKING:
    from torch_geometric.nn import ChebConv

Response = str | Callable[[np.ndarray], Any] | Sequence[float]


class ChebFilter(nn.Module):
    """G = Σₖ cₖ Tₖ(2L / λmax − I), applied to signals `[..., N]`.

    The coefficients cₖ are the weights of a one-channel `ChebConv`, kept as `conv`. That layer
    rebuilds the Laplacian on every call, so it runs only when the edge weights need a gradient;
    otherwise the same recurrence runs on a cached sparse matrix.

    Args:
        graph: Gives L and λmax.
        response: `"cosine"` for the paper's cos(πλ / 2λmax), `"identity"`, a function of an array of
            eigenvalues λ, or the coefficients themselves.
        order: The degree of the polynomial, which is also how many hops a sensor sees.
        learnable: Whether the coefficients are trained.
    """

    def __init__(
        self, graph: Graph, response: Response = "cosine", order: int = 20, learnable: bool = False
    ) -> None:
        super().__init__()
        self.graph = graph
        self.design = _coefficients(graph, response, whole_number("order", order, 0))
        self._operators: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        with torch.random.fork_rng(devices=[]):
            terms = nn.ModuleList(nn.Linear(1, 1, bias=False) for _ in self.design)
        # This holds the weights under a ChebConv's names until someone asks for the layer itself.
        self._modules["conv"] = nn.ModuleDict({"lins": terms.requires_grad_(learnable)})
        self.reset_parameters()

    @property
    def conv(self) -> "ChebConv":
        """The layer, built on first use: PyTorch Geometric takes longer to load than PyTorch."""
        held = self._modules["conv"]
        if isinstance(held, nn.ModuleDict):
            from torch_geometric.nn import ChebConv

            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                layer = ChebConv(1, 1, K=len(self.design), normalization=None, bias=False)
            layer.lins = held["lins"]  # The same parameters, which an optimiser may already hold.
            self._modules["conv"] = layer.train(held.training)
        return self._modules["conv"]

    @property
    def _terms(self) -> Sequence[nn.Linear]:
        return cast(Any, self._modules["conv"]).lins

    @property
    def coefficients(self) -> Tensor:
        return torch.cat([term.weight[0] for term in self._terms])

    @property
    def learnable(self) -> bool:
        return self._terms[0].weight.requires_grad

    @property
    def is_pointwise(self) -> bool:
        """Whether G only scales the signal, and no training will change that."""
        return not (self.learnable or self.coefficients[1:].any())

    @property
    def is_identity(self) -> bool:
        """Whether a sensor reads its own node as it is."""
        return self.is_pointwise and bool(self.coefficients[0] == 1)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the response given at construction."""
        for term, value in zip(self._terms, self.design, strict=True):
            term.weight.fill_(value)

    @full_precision
    def forward(self, x: Any) -> Tensor:
        coefficients = at_least_single(self.coefficients)
        x = as_tensor(x).to(coefficients)
        if x.shape[-1:] != (self.graph.num_nodes,):
            raise ValueError(f"the signal must have shape [..., {self.graph.num_nodes}], got {list(x.shape)}")
        if self.graph.learnable and self.graph.num_edges:
            return self._through_conv(x)
        if not coefficients.requires_grad:
            coefficients = _without_negligible_tail(coefficients)
        if len(coefficients) == 1:
            return x if self.is_identity else coefficients * x

        operator = self._operator(x)
        before = x.reshape(-1, x.shape[-1]).T.contiguous()
        term = _SymmetricProduct.apply(operator, before)
        total = coefficients[0] * before + coefficients[1] * term
        for coefficient in coefficients[2:]:
            before, term = term, 2 * _SymmetricProduct.apply(operator, term) - before
            total = torch.addcmul(total, coefficient, term)
        return total.T.reshape(x.shape)

    def _through_conv(self, x: Tensor) -> Tensor:
        graph = self.graph.to(x)
        start = np.random.default_rng(0).standard_normal(graph.num_nodes)
        _, top = sparse.linalg.eigsh(self.graph.laplacian, k=1, which="LA", v0=start)
        # λmax as a Rayleigh quotient, so that the gradient includes its dependence on the weights.
        source, target = as_tensor(top[:, 0]).to(x)[graph.edge_index]
        lambda_max = (graph.edge_weight * (source - target) ** 2).sum() / 2
        return self.conv(x[..., None], graph.edge_index, graph.edge_weight, lambda_max=lambda_max)[..., 0]

    def _operator(self, like: Tensor) -> Tensor:
        """2L / λmax − I, rounded once from float64."""
        key = like.dtype, like.device
        if key not in self._operators:
            scaled = 2 / (self.graph.lambda_max or 1) * self.graph.laplacian
            matrix = (scaled - sparse.eye_array(self.graph.num_nodes)).tocsr()
            # A tensor made in inference mode could not be used in later training.
            with torch.inference_mode(False), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse")
                offsets, columns, values = map(as_tensor, (matrix.indptr, matrix.indices, matrix.data))
                operator = torch.sparse_csr_tensor(offsets, columns, values, matrix.shape, device="cpu")
                self._operators = {key: operator.to(like.device, like.dtype)}
        return self._operators[key]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.double()` should give exact coefficients, not widened float32 ones.
        untrained = torch.equal(self.coefficients, self.coefficients.new_tensor(self.design))
        super()._apply(fn, recurse)
        if untrained:
            self.reset_parameters()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_operators": {}}  # CSR tensors cannot be deep-copied.


class _SymmetricProduct(torch.autograd.Function):
    """A sparse product whose backward pass skips the transposition, which costs more than the product."""

    @staticmethod
    def forward(ctx: Any, operator: Tensor, x: Tensor) -> Tensor:
        ctx.operator = operator
        return operator @ x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:  # type: ignore[override]
        return None, _SymmetricProduct.apply(ctx.operator, gradient.contiguous())


def _without_negligible_tail(coefficients: Tensor) -> Tensor:
    tail = coefficients.abs().flip(0).cumsum(0)
    return coefficients[: max(1, int((tail > torch.finfo(tail.dtype).eps * tail[-1] / 4).sum()))]


def _coefficients(graph: Graph, response: Response, order: int) -> list[float]:
    if callable(response):
        half = graph.lambda_max / 2
        values = chebinterpolate(lambda s: np.asarray(response(half * (s + 1))) + 0 * s, order)
    elif not isinstance(response, str):
        values = np.asarray(response, dtype=float)
    elif response == "cosine":
        values = chebinterpolate(lambda s: np.cos(np.pi / 4 * (s + 1)), order)
    elif response == "identity":
        values = np.eye(1, order + 1)[0]
    else:
        raise ValueError(f"response must be 'cosine', 'identity', a function or numbers, got {response!r}")
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"response must give finite coefficients, got {values.tolist()}")
    return values.tolist()
