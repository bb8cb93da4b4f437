"""Hyperparameters that a layer can train: γ, η and μ."""

from typing import Any

import torch
from torch import Tensor, nn

INITIAL_PREFIX = "initial_"


class LearnableHyperparameters(nn.Module):
    """A layer with hyperparameters θ = θ₀ · exp(log_θ), where the parameter log_θ starts at 0.

    A factor means nothing without its θ₀, so a learnable layer's `state_dict` holds that too, as
    `initial_θ`. It is not a buffer, since `.float()` would round it.

    Args:
        learnable: Whether there are factors to train. Without them, θ is θ₀.
        shape: Of each log_θ.
        initial: Each θ₀, by name.
    """

    def __init__(self, learnable: bool, shape: tuple[int, ...], **initial: float) -> None:
        super().__init__()
        self.learnable = bool(learnable)
        self.initial = initial
        self._constructed_with = dict(initial)
        for name in initial:
            self.register_parameter(f"log_{name}", nn.Parameter(torch.zeros(shape)) if learnable else None)

    def reset_parameters(self) -> None:
        """Return to the values given at construction."""
        self.initial.update(self._constructed_with)
        for factor in self.parameters(recurse=False):
            nn.init.zeros_(factor)

    def extra_repr(self) -> str:
        with torch.no_grad():
            values = [f"{name}={_value_range(self._value(name))}" for name in self.initial]
        return ", ".join([*values, f"learnable={self.learnable}"])

    def _value(self, name: str, dtype: torch.dtype | None = None) -> Tensor | float:
        factor = getattr(self, f"log_{name}")
        return self.initial[name] if factor is None else self.initial[name] * factor.to(dtype=dtype).exp()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.learnable:
            for name, value in self.initial.items():
                saved = torch.tensor(value, dtype=torch.float64, device="cpu")
                destination[prefix + INITIAL_PREFIX + name] = saved

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        # Older files hold only the factors, which then apply to this layer's own θ₀.
        if self.learnable:
            for name, own in self.initial.items():
                self.initial[name] = float(state_dict.pop(prefix + INITIAL_PREFIX + name, own))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def hyperparameter(name: str) -> Any:
    """A property that reads θ: a number, or a tensor if it is learnable. Assigning to it sets θ₀."""

    def assign(layer: LearnableHyperparameters, value: float) -> None:
        layer.initial[name] = layer._constructed_with[name] = value

    return property(lambda layer: layer._value(name), assign, doc=f"The current value of {name}.")


def _value_range(value: Tensor | float) -> str:
    ends = value.aminmax() if isinstance(value, Tensor) else (value, value)
    low, high = (f"{float(end):.4g}" for end in ends)
    return low if low == high else f"{low} to {high}"
