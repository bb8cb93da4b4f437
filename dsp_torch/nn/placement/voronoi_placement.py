"""Moves within Voronoi cells, and the constraints that all placements share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dsp_torch._checks import node_indices, real_number, whole_number
from dsp_torch._transforms import untraced
from dsp_torch.graph import Graph
from dsp_torch.graph.cells import Cells, grow_cells, routes_to
from dsp_torch.graph.routes import Range, Route, leaving, shortest_routes
from dsp_torch.graph.travel import legal_roads, not_cut_off, without
from dsp_torch.nn.interfaces import Belief, Candidates, Move
from dsp_torch.nn.placement.tables import padded_candidates
from dsp_torch.nn.resettable import Resettable
from dsp_torch.nn.scorers.scorer import check_scores, has_nan, interface_of

Hops = int | Sequence[int | None] | None


class VoronoiPlacement(Resettable):
    """Moves every sensor to the best node within its reach and its own Voronoi cell.

    A cell holds the nodes strictly fewer hops from its sensor than from any other, so sensors cannot
    collide. Staying is always allowed. Of equal scores the lowest node index wins. A scorer that
    returns NaN for a legal move is an error.

    Args:
        graph: Its edges are the possible steps; weights play no part. No sensor goes against a one-way
            edge, or where it could not come back from.
        hops: P, how far a sensor may go in one step; `None` for no limit. A list has one for each sensor.
        forbidden: Nodes that no sensor enters or crosses. One that ends up there takes the shortest way out.
        fixed: Nodes whose sensors stay.
        move_cost: The cost of a hop, as a share of the best score open to that sensor. At 0 travel is
            free; at 1 no sensor moves.
        closed: Pairs of nodes between which no sensor travels, in either direction. The graph is unchanged.
    """

    read_en_route = False
    bases: list[int] | None = None
    offsets: Tensor
    neighbours: Tensor
    reach: Tensor
    allowed: Tensor
    startable: Tensor
    fixed: Tensor

    def __init__(
        self,
        graph: Graph,
        hops: Hops = 1,
        forbidden: Any = None,
        fixed: Any = None,
        move_cost: float = 0.0,
        closed: Any = None,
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
        self._has_forbidden = not allowed.all()
        self.closed = self._streets(closed)
        self._one_way = graph.directed or self._has_forbidden or bool(self.closed)
        if self._one_way:
            arcs, core = legal_roads(self.open_arcs(), allowed.numpy(), graph.directed, graph.has_lengths)
            if self.closed:
                core = core & not_cut_off(self.open_arcs(), graph.arcs, core)
        else:
            arcs, core = graph.adjacency, allowed.numpy()
        self._arcs, self._allowed_on_host = arcs, allowed.numpy().copy()
        self._last_cells: tuple[np.ndarray, Cells] | None = None
        buffers = {
            "offsets": torch.from_numpy(arcs.indptr).long(),
            "neighbours": torch.from_numpy(arcs.indices).long(),
            "startable": torch.from_numpy(core.copy()),
            "reach": reach,
            "allowed": allowed,
            "fixed": self._nodes("fixed", fixed),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self._check_distinct("fixed", self.fixed)
        self._check_allowed("fixed", self.fixed)

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        """Score the legal moves and take the best, or with `explore` draw them, in that many `turns`."""
        candidates, start, sensors = self.candidates(positions), positions, positions.shape[-1]
        numbers = torch.arange(sensors, device=positions.device)
        moving = numbers % turns == numbers[:turns, None]  # [turn, sensor]
        log_probability = belief.estimate.new_zeros(positions.shape[:-1])
        with torch.set_grad_enabled(explore and torch.is_grad_enabled()):
            due = moving[:, candidates.sensor].movedim(0, -2)
            score = interface_of(scorer).for_turns(scorer, belief, candidates, due)
            for turn, movers in enumerate(moving if candidates.nodes.shape[-1] > sensors else ()):
                scores = score(positions, turn)
                if has_nan(scores):
                    check_scores(scorer, scores, candidates.valid & movers[candidates.sensor])
                    scores = scores.masked_fill(scores.isnan(), 0)  # None of these is used.
                if explore:
                    chosen, log_prob = self.sample(positions, candidates, scores)
                    log_probability = log_probability + (log_prob * movers).sum(-1)
                else:
                    chosen = self(positions, candidates, scores)
                positions = chosen.where(movers, positions)
        return Move(positions, self._shortest_ways(start, positions), log_probability)

    def candidates(self, positions: Tensor) -> Candidates:
        """The legal moves from `positions` `[..., K]`, in node order."""
        flat = _on_host(positions).reshape(-1, positions.shape[-1])
        cells = self._cells(flat)
        reach = np.where((flat[..., None] == _on_host(self.fixed)).any(-1), 0, _on_host(self.reach))
        legal = np.flatnonzero(cells.hops <= reach[cells.run, cells.sensor])
        columns = np.stack([cells.node, cells.sensor, cells.hops])[:, legal]
        return padded_candidates(columns, np.bincount(cells.run[legal]), positions)

    def forward(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        """The next positions `[..., K]`, given a score `[..., M]` for each candidate.

        Here NaN never wins, and is an error only if a sensor has no other score.
        """
        return self._argmax(positions, candidates, self._net_scores(positions, candidates, scores.detach()))

    def sample(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Moves drawn from each sensor's softmax of the scores, and their log-probabilities, `[..., K]`."""
        logits = self._net_scores(positions, candidates, scores)
        best = _per_sensor("amax", logits.detach(), positions, candidates)
        logits = logits - best.gather(-1, candidates.sensor)
        gumbel = -torch.empty_like(logits).exponential_().log()
        chosen = self._argmax(positions, candidates, logits.detach() + gumbel)
        is_chosen = candidates.valid & (candidates.nodes == chosen.gather(-1, candidates.sensor))
        picked = logits.where(is_chosen, 0)
        own, total = (_per_sensor("sum", x, positions, candidates) for x in (picked, logits.exp()))
        return chosen, own - total.log()

    def legal_routes(self, origins: list[int], steps: int) -> list[dict[int, Route]]:
        """For each sensor of one run, a shortest route to every node where it may go after `steps` steps.

        Cells play no part: they only keep the sensors' own choices apart.
        """
        arcs, fixed = self._arcs if self._one_way else self.graph.arcs, set(self.fixed.tolist())
        reach = map(shortest_routes, [arcs] * len(origins), origins, self.ranges(origins))
        return [
            {end: route for end, route in each.items() if not route or end not in fixed} for each in reach
        ]

    def open_arcs(self) -> sparse.csr_array:
        """The graph's arcs, less the closed ones."""
        return without(self.graph.arcs, self.closed)

    def ranges(self, nodes: list[int]) -> list[Range]:
        """How far the sensors at these nodes may go in one step."""
        hops, fixed = self.reach.expand(len(nodes)).tolist(), self.fixed.tolist()
        # Of several sensors at a fixed node, only the first stays.
        stays = [node in fixed and nodes.index(node) == sensor for sensor, node in enumerate(nodes)]
        return [Range(0 if stay else most, math.inf) for stay, most in zip(stays, hops, strict=True)]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items() if value is not None)

    def _settings(self) -> dict[str, Any]:
        """What `repr` shows. Those that are `None` are left out."""
        hops = [math.inf if h == self.graph.num_nodes else h for h in self.reach.flatten().tolist()]
        return {
            "hops": hops if self.reach.ndim else hops[0],
            "forbidden": _listed(np.flatnonzero(~self._allowed_on_host).tolist()),
            "fixed": _listed(self.fixed.tolist()),
            "move_cost": self.move_cost,
            "closed": f"<{len(self.closed)} pairs>" if len(self.closed) > 4 else self.closed or None,
        }

    def _cells(self, positions: np.ndarray) -> Cells:
        """The cells around `[runs, K]`. The last are kept, since a step needs them again for its routes."""
        last = self._last_cells
        if last is None or not np.array_equal(last[0], positions):
            last = positions.copy(), grow_cells(self._arcs, positions, self._longest_reach, self._one_way)
            self._last_cells = last
        return last[1]

    def _shortest_ways(self, start: Tensor, end: Tensor) -> Tensor:
        if self._longest_reach <= 1:
            return end.masked_fill(end == start, -1)[..., None]
        starts, ends = (_on_host(each).reshape(-1, each.shape[-1]) for each in (start, end))
        routes = routes_to(self._cells(starts), ends, self.graph.num_nodes)
        return torch.tensor(routes.reshape(*start.shape, -1), device=start.device)

    def _net_scores(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        """Scores less the cost of travel, and far below all others where a move is ruled out."""
        if has_nan(scores):
            usable = (candidates.valid & ~scores.isnan()).long()
            if not _per_sensor("amax", usable, positions, candidates).all():
                raise ValueError("scores holds NaN for every move of a sensor; the scorer may have diverged")
        worst = torch.finfo(scores.dtype).min / 4
        scores = scores.nan_to_num(worst, -worst, worst)
        if self.move_cost:
            unit = _per_sensor("amax", scores.detach(), positions, candidates).abs()
            scores = scores - self.move_cost * unit.gather(-1, candidates.sensor) * candidates.hops
        if self._has_forbidden:  # These nodes are only crossed on the way out, so longer moves score higher.
            escape = worst * (1.5 + 0.4 / (1 + candidates.hops)).to(scores)
            scores = scores.where(self.allowed[candidates.nodes], escape)
        return scores.where(candidates.valid, 2 * worst)

    def _argmax(self, positions: Tensor, candidates: Candidates, scores: Tensor) -> Tensor:
        losing = scores < _per_sensor("amax", scores, positions, candidates).gather(-1, candidates.sensor)
        rank, count = candidates.nodes, self.graph.num_nodes
        if self.move_cost:  # If travel has a cost, staying wins a tie.
            rank = rank + count * (candidates.hops > 0)
        return _per_sensor("amin", rank.masked_fill(losing, 2 * count), positions, candidates) % count

    def check_sensors(self, sensors: int) -> None:
        """Raise unless these rules suit that many sensors."""
        room = int(self.allowed.sum())
        if sensors > room:
            limit = "nodes of the graph" if room == self.graph.num_nodes else "nodes that are not forbidden"
            raise ValueError(f"sensors={sensors} is more than the {room} {limit}")
        if sensors > (room := int(self.startable.sum())) + len(self.fixed):
            raise ValueError(
                f"sensors={sensors} is more than the {room} nodes that a sensor can come back to"
            )
        if len(self.fixed) > sensors:
            raise ValueError(f"fixed names {len(self.fixed)} nodes, but sensors={sensors}")
        if self.reach.ndim and len(self.reach) != sensors:
            raise ValueError(f"hops has {len(self.reach)} entries, but sensors={sensors}")

    def check_positions(self, positions: Tensor, *, at_start: bool) -> None:
        """Raise unless sensors can stand at `positions`. After the start, forbidden nodes are tolerated."""
        self._check_distinct("positions", positions)
        if at_start:
            self._check_allowed("positions", positions)
        self._check_fixed(positions)

    def _check_fixed(self, positions: Tensor) -> None:
        occupied = (positions.reshape(-1, positions.shape[-1], 1) == self.fixed).any(1).all(0)
        if not occupied.all():
            raise ValueError(f"positions has no sensor at the fixed node {self._name(self.fixed[~occupied])}")

    def _check_distinct(self, name: str, nodes: Tensor) -> None:
        ordered = nodes.sort(-1).values
        twice = ordered[..., 1:][ordered.diff() == 0]
        if len(twice):
            raise ValueError(f"{name} holds node {self._name(twice)} twice; a node takes one sensor")

    def _check_allowed(self, name: str, nodes: Tensor) -> None:
        forbidden = nodes[~self.allowed[nodes]]
        if len(forbidden):
            raise ValueError(f"{name} holds node {self._name(forbidden)}, which is forbidden")

    def _name(self, nodes: Tensor) -> str:
        return str(self.graph.node_id[int(nodes[0])])

    def _nodes(self, name: str, nodes: Any) -> Tensor:
        return node_indices(name, [] if nodes is None else nodes, self.graph.num_nodes).flatten().cpu()

    def _streets(self, closed: Any) -> list[list[int]]:
        wanted = "closed must be a list of pairs of node indices, such as [[0, 1]]"
        try:
            pairs = [self._nodes("closed", pair).tolist() for pair in (() if closed is None else closed)]
        except TypeError:
            raise ValueError(f"{wanted}, got {closed!r}") from None
        for pair in pairs:
            if len(pair) != 2:
                raise ValueError(f"{wanted}, but it holds {pair}")
            if not any(b in dict(leaving(self.graph.arcs, a)) for a, b in (pair, pair[::-1])):
                a, b = (self.graph.node_id[node] for node in pair)
                raise ValueError(f"no edge joins nodes {a} and {b}; closed takes the two ends of one edge")
        return pairs

    def _limit(self, hops: Any) -> int:
        return self.graph.num_nodes if hops in (None, math.inf) else whole_number("hops", hops, 0)


def _on_host(indices: Tensor) -> np.ndarray:
    return untraced(lambda: indices.cpu().numpy())


def _listed(nodes: list[int]) -> str | None:
    return f"<{len(nodes)} nodes>" if len(nodes) > 8 else str(nodes) if nodes else None


def _per_sensor(reduction: str, values: Tensor, positions: Tensor, candidates: Candidates) -> Tensor:
    """Reduce the candidates' values `[..., M]` to one for each sensor, `[..., K]`."""
    blank = values.new_zeros(positions.shape)
    return blank.scatter_reduce_(-1, candidates.sensor, values, reduction, include_self=False)
