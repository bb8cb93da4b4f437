"""The rules of movement."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dsp_torch._checks import node_indices, real_number, whole_number
from dsp_torch.graph import Graph
from dsp_torch.graph.cells import grow_cells
from dsp_torch.nn.interfaces import Candidates

Hops = int | Sequence[int | None] | None


class VoronoiPlacement(nn.Module):
    """Moves every sensor to the best node within its reach and its own Voronoi cell.

    A cell holds the nodes strictly fewer hops from its sensor than from any other, so sensors cannot
    collide. Staying is always allowed. Of equal scores the lowest node index wins.

    Args:
        graph: Its edges are the possible steps; weights play no part.
        hops: P, how far a sensor may go in one step; `None` for no limit. A list has one for each sensor.
        forbidden: Nodes that no sensor enters or crosses.
        fixed: Nodes whose sensors stay.
        move_cost: The price of a hop, as a share of the best score open to that sensor. At 0 travel is
            free; at 1 no sensor moves.
    """

    offsets: Tensor
    neighbours: Tensor
    reach: Tensor
    allowed: Tensor
    fixed: Tensor

    def __init__(
        self, graph: Graph, hops: Hops = 1, forbidden: Any = None, fixed: Any = None, move_cost: float = 0.0
    ) -> None:
        super().__init__()
        self.graph = graph
        self.move_cost = real_number("move_cost", move_cost)
        each: Any = hops.tolist() if hasattr(hops, "tolist") else hops  # type: ignore[union-attr]
        reach = torch.tensor(
            [self._limit(h) for h in each] if isinstance(each, list | tuple) else self._limit(each)
        )
        self._longest_reach = max(reach.flatten().tolist(), default=0)

        allowed = torch.ones(graph.num_nodes, dtype=torch.bool)
        allowed[self._nodes("forbidden", forbidden)] = False
        source, target = graph.edge_index.cpu()
        # Edges out of a forbidden node stay, so that a sensor that has strayed there can leave.
        source, target = source[allowed[target]], target[allowed[target]]
        buffers = {
            "offsets": torch.searchsorted(source, torch.arange(graph.num_nodes + 1)),
            "neighbours": target,
            "reach": reach,
            "allowed": allowed,
            "fixed": self._nodes("fixed", fixed),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self._check_distinct("fixed", self.fixed)
        self._check_allowed("fixed", self.fixed)

    def candidates(self, positions: Tensor) -> Candidates:
        """The legal moves from `positions` `[..., K]`, in node order."""
        flat = positions.reshape(-1, positions.shape[-1])
        reach = torch.where(torch.isin(flat, self.fixed), 0, self.reach)
        run, node, sensor, hops = grow_cells(self.offsets, self.neighbours, flat, self._longest_reach)
        legal = (hops <= reach[run, sensor]).nonzero()[:, 0]

        count = torch.bincount(run[legal])[:, None]
        slot = torch.arange(int(count.max()), device=flat.device)
        # Padding repeats a run's last candidate, so scorers need no special case for it.
        entry = legal[count.cumsum(0) - count + slot.minimum(count - 1)]
        parts = node[entry], sensor[entry], hops[entry], slot < count
        return Candidates(*(part.reshape(*positions.shape[:-1], -1) for part in parts))

    def forward(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        """The next positions `[..., K]`, given a score `[..., M]` for each candidate."""
        return self._winners(positions, candidates, self._net_scores(positions, candidates, scores.detach()))

    def sample(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Moves drawn from each sensor's softmax of the scores, and their log-probabilities, `[..., K]`."""
        logits = self._net_scores(positions, candidates, scores)
        logits = logits - _per_sensor("amax", logits.detach(), positions, candidates).gather(
            -1, candidates.sensor
        )
        chosen = self._winners(
            positions, candidates, logits.detach() - torch.empty_like(logits).exponential_().log()
        )
        picked = logits.where(
            candidates.valid & (candidates.nodes == chosen.gather(-1, candidates.sensor)), 0
        )
        own, total = (_per_sensor("sum", x, positions, candidates) for x in (picked, logits.exp()))
        return chosen, own - total.log()

    def _net_scores(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        """Scores less the cost of travel, and far below all others where a move is ruled out."""
        worst = torch.finfo(scores.dtype).min / 4
        scores = scores.nan_to_num(worst, -worst, worst)
        if self.move_cost:
            unit = _per_sensor("amax", scores.detach(), positions, candidates).abs()
            scores = scores - self.move_cost * unit.gather(-1, candidates.sensor) * candidates.hops
        return scores.masked_fill(~(candidates.valid & self.allowed[candidates.nodes]), 2 * worst)

    def _winners(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        losing = scores < _per_sensor("amax", scores, positions, candidates).gather(-1, candidates.sensor)
        rank, count = candidates.nodes, self.graph.num_nodes
        if self.move_cost:  # Where travel has a price, staying wins a tie.
            rank = rank + count * (candidates.hops > 0)
        return _per_sensor("amin", rank.masked_fill(losing, 2 * count), positions, candidates) % count

    def check_sensors(self, sensors: int) -> None:
        """Raise unless these rules suit that many sensors."""
        room = int(self.allowed.sum())
        if sensors > room:
            limit = "nodes of the graph" if room == self.graph.num_nodes else "nodes that are not forbidden"
            raise ValueError(f"sensors={sensors} is more than the {room} {limit}")
        if len(self.fixed) > sensors:
            raise ValueError(f"fixed names {len(self.fixed)} nodes, but sensors={sensors}")
        if self.reach.ndim and len(self.reach) != sensors:
            raise ValueError(f"hops has {len(self.reach)} entries, but sensors={sensors}")

    def check_positions(self, positions: Tensor, *, at_start: bool) -> None:
        """Raise unless sensors can stand at `positions`. Once under way, one may have strayed."""
        self._check_distinct("positions", positions)
        if at_start:
            self._check_allowed("positions", positions)
        manned = (positions.reshape(-1, positions.shape[-1], 1) == self.fixed).any(1).all(0)
        if not manned.all():
            raise ValueError(f"positions has no sensor at the fixed node {self._name(self.fixed[~manned])}")

    def _check_distinct(self, name: str, nodes: Tensor) -> None:
        ordered = nodes.sort(-1).values
        twice = ordered[..., 1:][ordered.diff() == 0]
        if len(twice):
            raise ValueError(f"{name} holds node {self._name(twice)} twice; a node takes one sensor")

    def _check_allowed(self, name: str, nodes: Tensor) -> None:
        barred = nodes[~self.allowed[nodes]]
        if len(barred):
            raise ValueError(f"{name} holds node {self._name(barred)}, which is forbidden")

    def _name(self, nodes: Tensor) -> str:
        return str(self.graph.node_id[int(nodes[0])])

    def _nodes(self, name: str, nodes: Any) -> Tensor:
        return node_indices(name, [] if nodes is None else nodes, self.graph.num_nodes).flatten().cpu()

    def _limit(self, hops: Any) -> int:
        return self.graph.num_nodes if hops in (None, math.inf) else whole_number("hops", hops, 0)


def _per_sensor(reduction: str, values: Tensor, positions: Tensor, candidates: Candidates) -> Tensor:
    """Reduce the candidates' values `[..., M]` to one for each sensor, `[..., K]`."""
    blank = values.new_zeros(positions.shape)
    return blank.scatter_reduce(-1, candidates.sensor, values, reduction, include_self=False)
