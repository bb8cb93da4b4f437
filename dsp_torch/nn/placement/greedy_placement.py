"""The paper's centralised comparator."""

from typing import Any

from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch.graph import Graph
from dsp_torch.graph.routes import Route
from dsp_torch.nn.interfaces import Belief, Move
from dsp_torch.nn.placement.greedy_selection import GreedySelection
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement


class GreedyPlacement(VoronoiPlacement):
    """Chooses all K nodes afresh at every step, by `GreedySelection` with the rollout's scorer.

    It shows what sensors could do with no cells and no limit on travel, so it has no `hops` or `move_cost`,
    and `turns` has no effect. A sensor whose node is chosen again stays. The others jump to the remaining
    nodes in the order chosen, so a route holds only its end, which need not be a neighbour. To count
    the hops, call `travel_metrics` without the routes.

    Args:
        graph: The graph.
        forbidden: Nodes that are never chosen. Nor are any others at which a sensor could not start.
        fixed: Nodes that are always chosen first, and whose sensors stay.
        pool: If given, only a fixed random sample of that many nodes is scored.
    """

    def __init__(
        self, graph: Graph, *, forbidden: Any = None, fixed: Any = None, pool: int | None = None
    ) -> None:
        super().__init__(graph, None, forbidden, fixed)
        self.pool = None if pool is None else whole_number("pool", pool, 1)

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        if explore:
            raise ValueError(
                "a scorer cannot be trained with GreedyPlacement; train it with VoronoiPlacement"
            )
        selection = GreedySelection(scorer, self.pool or self.graph.num_nodes)
        chosen = selection(belief, self, positions.shape[-1])
        same = positions[..., :, None] == chosen[..., None, :]
        stays, occupied = same.any(-1), same.any(-2)
        vacant_first = chosen.gather(-1, occupied.byte().argsort(dim=-1, stable=True))
        ends = positions.where(stays, vacant_first.gather(-1, ((~stays).cumsum(-1) - 1).clamp_min(0)))
        return Move(ends, ends.masked_fill(stays, -1)[..., None], belief.estimate.new_zeros(ends.shape[:-1]))

    def legal_routes(self, origins: list[int], steps: int) -> list[dict[int, Route]]:
        """A jump to any node that could be chosen."""
        fixed = set(self.fixed.tolist())
        jumps: dict[int, Route] = {n: (n,) for n in self.startable.nonzero()[:, 0].tolist() if n not in fixed}
        return [({} if here in fixed else jumps) | {here: ()} for here in origins]

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        return {name: settings[name] for name in ("forbidden", "fixed")} | {"pool": self.pool}
