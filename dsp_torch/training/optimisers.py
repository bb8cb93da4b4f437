"""Builds the optimiser, and lets Muon train a model whose parameters are not all matrices."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn
from torch.optim import AdamW, Muon, Optimizer

_SHORTEST_SIDE = 4  # Orthogonalising a thinner matrix, such as an output layer, discards its rows' scales.


class MuonWithAdamW(Optimizer):
    """Muon and AdamW as one optimiser, so that Lightning counts one step and one scheduler serves both."""

    def __init__(self, muon: Muon, adamw: AdamW) -> None:
        super().__init__([*muon.param_groups, *adamw.param_groups], {})
        self.defaults, self._parts = dict(muon.defaults), (muon, adamw)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": self._parts}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = iter(self.param_groups)
        for part in self._parts:
            # `load_state_dict` replaces the groups and the state, so they are handed over at every step.
            part.param_groups, part.state = [next(groups) for _ in part.param_groups], self.state
            part.step()
        return loss


def build_optimiser(
    make: Callable[[Iterable], Optimizer] | None, weights: list[nn.Parameter], learning_rate: float
) -> Optimizer:
    """Adam by default. If `make` gives Muon, it takes the matrices, and AdamW takes the other weights."""
    if make is None:
        return torch.optim.Adam(weights, learning_rate)
    # A function does not tell what it makes, and Muon refuses the real weights.
    if not isinstance(make([nn.Parameter(torch.zeros(1, 1))]), Muon):
        return make(weights)
    matrices = [weight for weight in weights if _suits_muon(weight)]
    others = [weight for weight in weights if not _suits_muon(weight)]
    if not matrices:
        raise ValueError(
            f"Muon needs a weight matrix with at least {_SHORTEST_SIDE} rows and columns, and this model "
            "has none; choose another optimizer, such as AdamW"
        )
    muon: Any = make(matrices)
    return MuonWithAdamW(muon, AdamW(others, learning_rate, fused=True)) if others else muon


def trainable(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def _suits_muon(weight: nn.Parameter) -> bool:
    return not nn.parameter.is_lazy(weight) and weight.ndim == 2 and min(weight.shape) >= _SHORTEST_SIDE
