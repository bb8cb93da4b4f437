"""The coefficients of a Chebyshev filter, and the recurrence that applies them to a signal."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import precise
from dsp_torch._transforms import is_transformed

Response = str | Callable[[Any], Any] | Sequence[float]

_RELATIVE_STEP = 1e-5  # Of the central difference that gives the slope of a NumPy function.


class ChebyshevSeries(nn.Module):
    """Σₖ cₖ Tₖ. The cₖ are held as a one-channel `ChebConv` holds its weights, in `lins`.

    This is all of `ChebFilterConv` that needs no PyG. The first arguments are that layer's, and the keyword
    arguments go to its other base class.

    Attributes:
        design: The values that `lins` start from.
        function: The response, if it is a function of λ. The coefficients then depend on λmax: they are the
            function's own, plus however far `lins` have moved from `design`.
    """

    lins: Any

    def __init__(self, response: Response, order: int, learnable: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.design = _initial_coefficients(response, whole_number("order", order, 0))
        self.response_name = (
            response if isinstance(response, str) else getattr(response, "__name__", "custom")
        )
        self.function = response if callable(response) else None
        self._takes_tensors = callable(response) and _takes_tensors(response)
        with torch.random.fork_rng(devices=[]):
            self.lins = nn.ModuleList(_Coefficient(value) for value in self.design).requires_grad_(learnable)

    @property
    def coefficients(self) -> Tensor:
        """The weights in `lins`, `[order + 1]`."""
        return torch.cat([term.weight[0] for term in self.lins])

    @property
    def learnable(self) -> bool:
        return self.lins[0].weight.requires_grad

    def coefficients_at(self, lambda_max: Tensor) -> Tensor:
        """The cₖ for these largest eigenvalues `[...]`, which broadcast to `[..., order + 1]`."""
        weights = self.coefficients.to(lambda_max.dtype)
        if self.function is None:
            return weights
        # Interpolation at sⱼ = cos θⱼ: cₖ = (2 − δₖ₀) · meanⱼ f(λmax (sⱼ + 1) / 2) cos kθⱼ.
        top = precise(lambda_max)
        degrees = torch.arange(len(self.design), device=top.device, dtype=top.dtype)
        angles = torch.pi * (degrees + 0.5) / len(degrees)
        values = self._respond(top[..., None] * (angles.cos() + 1) / 2)
        own = (values @ (angles[:, None] * degrees).cos() * (1 + degrees.sign()) / len(degrees)).to(weights)
        return own + (weights - self.coefficients.new_tensor(self.design)) if self.learnable else own

    def apply_series(
        self, multiply: Callable[[Tensor], Tensor], x: Tensor, lambda_max: Tensor | None
    ) -> Tensor:
        """Σₖ cₖ Tₖ(M) x for x `[..., N, C]`, by the recurrence Tₖ = 2M Tₖ₋₁ − Tₖ₋₂.

        Args:
            multiply: The product with M = 2L / λmax − I.
            x: The signal.
            lambda_max: That of each node's graph, `[N]`; or `None` to take `lins` as they are.
        """
        coefficients = (
            self.coefficients.to(x.dtype) if lambda_max is None else self.coefficients_at(lambda_max)
        )
        if not (coefficients.requires_grad or is_transformed()):
            coefficients = _without_negligible_tail(coefficients)
        first, *others = coefficients[..., None].unbind(-2)
        if not others:
            return first * x
        before, term = x, multiply(x)
        total = first * x + others[0] * term
        for coefficient in others[1:]:
            before, term = term, 2 * multiply(term) - before
            total = torch.addcmul(total, coefficient, term)
        return total

    def start_from(self, design: list[float]) -> None:
        """Take other initial values for `lins`."""
        self.design = design
        for term, value in zip(self.lins, design, strict=True):
            term.initial = value
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Return to the response given at construction."""
        for term in self.lins:
            term.reset_parameters()

    def extra_repr(self) -> str:
        settings = (
            f"response={self.response_name!r}, order={len(self.design) - 1}, learnable={self.learnable}"
        )
        if not self.learnable or self.coefficients.is_meta:
            return settings
        return f"{settings}, coefficients=[{', '.join(f'{c:.3g}' for c in self.coefficients.tolist())}]"

    def _respond(self, eigenvalues: Tensor) -> Tensor:
        function: Any = self.function
        if self._takes_tensors:
            return function(eigenvalues) + 0 * eigenvalues
        points = eigenvalues.detach().cpu().numpy()

        def at(factor: float) -> Tensor:
            return eigenvalues.new_tensor(np.asarray(function(factor * points)) + 0 * points)

        if not eigenvalues.requires_grad:
            return at(1)
        log_slope = (at(1 + _RELATIVE_STEP) - at(1 - _RELATIVE_STEP)) / (2 * _RELATIVE_STEP)
        return at(1) + log_slope * (eigenvalues / eigenvalues.detach() - 1)


class _Coefficient(nn.Linear):
    """One cₖ, which resets to its initial value and not to a random one."""

    def __init__(self, initial: float) -> None:
        self.initial = initial
        super().__init__(1, 1, bias=False)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.fill_(self.initial)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.double()` should give the exact coefficient, and not a widened float32 one.
        untrained = not self.weight.is_meta and bool(self.weight == self.weight.new_tensor(self.initial))
        super()._apply(fn, recurse)
        if untrained:
            self.reset_parameters()
        return self


def _without_negligible_tail(coefficients: Tensor) -> Tensor:
    """The cosine's last terms are below rounding, and each costs a sparse product."""
    tail = coefficients.abs().reshape(-1, coefficients.shape[-1]).flip(-1).cumsum(-1)
    negligible = (tail <= torch.finfo(tail.dtype).eps * tail[:, -1:] / 4).all(0)
    return coefficients[..., : max(1, int((~negligible).sum()))]


def _takes_tensors(function: Callable[[Any], Any]) -> bool:
    """A function written with NumPy fails on a tensor that requires a gradient."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            return isinstance(
                function(torch.ones(2, dtype=torch.float64, device="cpu", requires_grad=True)), Tensor
            )
    except (TypeError, RuntimeError, AttributeError):
        return False


def _initial_coefficients(response: Response, order: int) -> list[float]:
    if callable(response):
        return [0.0] * (order + 1)
    if not isinstance(response, str):
        values = np.asarray(response, dtype=float)
    elif response == "cosine":
        values = chebyshev.chebinterpolate(lambda s: np.cos(np.pi / 4 * (s + 1)), order)
    elif response == "identity":
        values = np.eye(1, order + 1)[0]
    else:
        raise ValueError(f"response must be 'cosine', 'identity', a function or numbers, got {response!r}")
    return checked_coefficients(values)


def checked_coefficients(values: np.ndarray) -> list[float]:
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"response must give finite coefficients, got {values.tolist()}")
    return values.tolist()
