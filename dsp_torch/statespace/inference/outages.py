"""Nodes at which readings keep failing.

Such a node stays uncertain however often it is visited, so without this it would hold a sensor for good.
"""

import torch
from torch import Tensor

_MEMORY = 0.99  # Per step. As the count fades, the node is tried again.
_FORGIVEN = 1.0  # A single failure is as likely to be the sensor's.


def failure_counts(failures: Tensor | None, nodes: Tensor, failed: Tensor, like: Tensor) -> Tensor | None:
    """The failures in a row at each node `[..., N]`, after readings at `nodes`. `None` until there is one."""
    if failures is None and not failed.any():
        return None
    failures = torch.zeros_like(like) if failures is None else _MEMORY * failures
    in_a_row = (failures.gather(-1, nodes) + 1) * failed
    return failures.scatter_reduce_(-1, nodes, in_a_row, "amin", include_self=False)


def chance_of_reading(failures: Tensor, nodes: Tensor) -> Tensor:
    """exp(1 − failures), and at most 1, at nodes `[..., M]`."""
    return (_FORGIVEN - failures.gather(-1, nodes)).clamp_max(0).exp()
