"""The base of the modules that hold the model's hyperparameters."""

from typing import Any, Self

import torch
from torch import nn


def log_parameter(*values: float) -> nn.Parameter:
    """A positive hyperparameter, held as its logarithm."""
    return nn.Parameter(torch.tensor(values if values[1:] else values[0], device="cpu").float().log())


class Hyperparameters(nn.Module):
    """Remembers the value that each parameter was created with, and prints the one that it has now."""

    def __init__(self) -> None:
        super().__init__()
        self._initial: dict[str, Any] = {}

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if param is not None:
            self._initial.setdefault(name, param.tolist())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the initial values. Those of a `ParameterList` are 0."""
        for module in self.modules():
            initial = module._initial if isinstance(module, Hyperparameters) else {}
            for name, parameter in module.named_parameters(recurse=False):
                parameter.copy_(parameter.new_tensor(initial.get(name, 0)))

    def as_offsets(self) -> Self:
        """Make 0 the value of every parameter, now and after each reset."""
        for module in self.modules():
            if isinstance(module, Hyperparameters):
                module._initial.clear()
        self.reset_parameters()
        return self

    def extra_repr(self) -> str:
        own = self.named_parameters(recurse=False)
        return ", ".join(
            f"{name}={value.detach().cpu().double().round(decimals=3).tolist()}" for name, value in own
        )
