"""The paper's centralised greedy selection."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dsp_torch._checks import as_tensor, whole_number
from dsp_torch.nn._linalg import precise, rows_at, times, vanishing_ridge
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.voronoi_placement import VoronoiPlacement


class DOptimalSelection(nn.Module):
    """Starts the sensors where `greedy_d_optimal` puts them for the first belief's atoms."""

    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        """Start positions, `[..., sensors]`."""
        nodes = torch.arange(placement.graph.num_nodes, device=placement.allowed.device)
        atoms = belief.atoms_at(nodes.expand(belief.estimate.shape))
        forbidden = nodes[~placement.allowed].tolist()
        return greedy_d_optimal(atoms, sensors, forbidden=forbidden, fixed=placement.fixed.tolist())


@torch.no_grad()
def greedy_d_optimal(
    atoms: Any, sensors: int, *, forbidden: Sequence[int] = (), fixed: Sequence[int] = ()
) -> Tensor:
    """Add, one at a time, the node that most raises det Z_M, where Z = GAAᵀG.

    A vanishing ridge keeps the choice meaningful once there are more sensors than atoms.

    Args:
        atoms: GA, `[..., N, D]`.
        sensors: How many nodes to choose.
        forbidden: Nodes never chosen.
        fixed: Nodes chosen first.

    Returns:
        The nodes in the order chosen, `[..., sensors]`.
    """
    residual = precise(as_tensor(atoms))
    taken = torch.zeros_like(residual[..., 0], dtype=torch.bool)
    taken[..., torch.tensor(forbidden, dtype=torch.long, device=taken.device)] = True
    room = taken.shape[-1] - len(set(forbidden))
    if whole_number("sensors", sensors, 1) > room:
        raise ValueError(f"sensors={sensors} is more than the {room} nodes that they may use")
    ridge = vanishing_ridge(residual.square().sum(-1).mean(-1, keepdim=True))

    chosen = []
    for sensor in range(sensors):
        schur = residual.square().sum(-1)
        node = schur.masked_fill(taken, -1).argmax(-1, keepdim=True)
        if sensor < len(fixed):
            node = torch.full_like(node, fixed[sensor])
        chosen.append(node)
        taken = taken.scatter(-1, node, True)
        # Potter's square-root update: the rows' squared norms remain the Schur complements.
        pivot, total = rows_at(residual, node), schur.gather(-1, node) + ridge
        share = times(residual, pivot[..., 0, :]) / (total + (total * ridge).sqrt())
        residual = residual - share[..., None] * pivot
    return torch.cat(chosen, dim=-1)
