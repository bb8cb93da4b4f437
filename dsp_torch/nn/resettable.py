"""PyG's convention for returning a model to its untrained state."""

from torch import nn


def reset(module: nn.Module) -> None:
    """Call a module's `reset_parameters`, or if it has none, that of each of its children."""
    if callable(own := getattr(module, "reset_parameters", None)):
        own()
    else:
        for child in module.children():
            reset(child)


class Resettable(nn.Module):
    """A module whose `reset_parameters` reaches all the modules inside it."""

    def reset_parameters(self) -> None:
        """Discard what training has learned."""
        for child in self.children():
            reset(child)
