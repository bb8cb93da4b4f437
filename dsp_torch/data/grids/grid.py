"""The cells of a two-dimensional grid, and the ways between them that keep off land."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dsp_torch._checks import whole_number
from dsp_torch.graph import Graph
from dsp_torch.graph.points import gaussian_weights, nearest_neighbour_edges, on_unit_sphere

_BLOCK_LINES = 50_000
_WIDER_SEARCH = 32  # How many near nodes to try for a straight link between two parts of a sample.
_LONGEST_SEAM = 1.5  # In cell widths. A grid whose two ends are this close goes round the globe.


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that lie side by side as they do in these arrays. A cell is named by its flat index.

    Attributes:
        sea: Which cells can be crossed, `[rows, columns]`. The others are called land.
        pos: The cells' centres, `[rows, columns, 2]`.
        geographic: Whether those are longitude and latitude.
    """

    sea: np.ndarray
    pos: np.ndarray
    geographic: bool

    def graph(self, cells: np.ndarray, neighbours: int, node_id: np.ndarray) -> Graph:
        """Join each of these sea cells to those of its nearest `neighbours` that land does not hide.

        Cells that the sea connects stay connected.
        """
        pos = self.pos.reshape(-1, 2)[cells]
        ends, _ = nearest_neighbour_edges(pos, whole_number("neighbours", neighbours, 1), self.geographic)
        if len(cells) == self.sea.sum():
            # Near a pole, all of a cell's nearest neighbours lie in its own row, so the sides are added.
            node_at = np.zeros(self.sea.size, dtype=np.int64)
            node_at[cells] = np.arange(len(cells))
            both = np.hstack([ends, node_at[self._sides]])
            once = _matrix(np.array([both.min(axis=0), both.max(axis=0)]), len(cells)).tocoo()
            ends = self._visible(cells, np.array(once.coords, dtype=np.int64))
        else:
            ends = self._visible(cells, ends)
            ends = np.hstack([ends, self._bridges(cells, ends)])
        weight = gaussian_weights(self._distance(*cells[ends]))
        return Graph(ends, weight, pos=pos, node_id=node_id, geographic=self.geographic)

    @cached_property
    def _space(self) -> np.ndarray:
        pos = np.nan_to_num(self.pos.reshape(-1, 2))
        return on_unit_sphere(pos) if self.geographic else pos

    def _distance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        chord = np.sqrt(sum((axis[start] - axis[end]) ** 2 for axis in self._space.T))
        return 2 * np.arcsin(np.minimum(chord / 2, 1)) if self.geographic else chord

    @cached_property
    def _wraps(self) -> list[bool]:
        """For each axis, whether its last cells lie beside its first."""
        cells = np.arange(self.sea.size).reshape(self.sea.shape)
        wraps = []
        for lines in (cells, cells.T):
            if len(lines) <= 3 or not self.geographic:
                wraps.append(False)
                continue
            seam, first, last = (np.median(self._distance(*lines[[i, i + 1]])) for i in (-1, 0, -2))
            wraps.append(bool(seam < _LONGEST_SEAM * max(first, last)))
        return wraps

    @cached_property
    def _sides(self) -> np.ndarray:
        """The pairs of sea cells that share a side, `[2, pairs]`."""
        cells = np.arange(self.sea.size).reshape(self.sea.shape)
        pairs = []
        for lines, wraps in zip((cells, cells.T), self._wraps, strict=True):
            lines = np.vstack([lines, lines[:1]]) if wraps else lines
            pairs.append(np.stack([lines[:-1].ravel(), lines[1:].ravel()]))
        sides = np.hstack(pairs)
        return sides[:, self.sea.ravel()[sides].all(axis=0)]

    def _visible(self, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The edges that are in sight, found in blocks to keep the walk's arrays small."""
        blocks = np.array_split(ends, 1 + ends.shape[1] // _BLOCK_LINES, axis=1)
        return np.hstack([block[:, self._in_sight(*cells[block])] for block in blocks])

    def _in_sight(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether each line between two cells' centres meets no land and slips between no two land cells."""
        shape = np.array(self.sea.shape)[:, None]
        origin = np.array(np.divmod(start, shape[1]))
        offset = np.array(np.divmod(end, shape[1])) - origin
        offset = np.where(np.array(self._wraps)[:, None], (offset + shape // 2) % shape - shape // 2, offset)

        def cell(place: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(tuple(place), self.sea.shape, mode="wrap")

        # Two cells can be near on the globe and far apart on the grid, with unknown ground between them.
        clear = self._distance(start, cell(origin + offset // 2)) <= 2 * self._distance(start, end)

        # Walk all the lines at once, a cell at a time.
        sea, lines = self.sea.ravel(), np.flatnonzero(clear & (np.abs(offset).sum(axis=0) > 1))
        at, length, sign = origin[:, lines], np.abs(offset[:, lines]), np.sign(offset[:, lines])
        done = np.zeros_like(at)
        while len(lines):
            border = (2 * done + 1) * length[::-1]  # How far along the line the next row and column begin.
            move = border <= border[::-1]
            step = move * sign
            corner = move.all(axis=0)
            beside = sea[cell(at + step * [[1], [0]])] | sea[cell(at + step * [[0], [1]])]
            at, done = at + step, done + move
            passed = sea[cell(at)] & (beside | ~corner)
            clear[lines[~passed]] = False
            going = passed & (done < length).any(axis=0)
            lines, at, length, sign, done = (part[..., going] for part in (lines, at, length, sign, done))
        return clear

    def _bridges(self, cells: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The shortest links that join the parts of a sample's graph wherever the sea joins them.

        A link is straight if any is. Otherwise it stands for the way round the land between its ends.
        """
        count, part = csgraph.connected_components(_matrix(ends, len(cells)), directed=False)
        if count == 1:
            return ends[:, :0]
        near, _ = nearest_neighbour_edges(self.pos.reshape(-1, 2)[cells], _WIDER_SEARCH, self.geographic)
        near = self._visible(cells, near[:, part[near[0]] != part[near[1]]])
        by_sea, steps = self._neighbours_by_sea(cells)
        links = np.hstack([near, by_sea])
        hidden = np.where(self._in_sight(*cells[by_sea]), 0, steps)
        detour = np.concatenate([np.zeros(near.shape[1]), hidden])
        links = links[:, np.lexsort((self._distance(*cells[links]), detour))]

        # Keep the best link between each two parts, weighed by its rank, and of those a spanning forest.
        parts, rank = np.unique(np.sort(part[links], axis=0), axis=1, return_index=True)
        forest = csgraph.minimum_spanning_tree(_matrix(parts, count, rank + 1.0))
        return links[:, forest.data.astype(int) - 1]

    def _neighbours_by_sea(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of nodes whose nearest waters touch, and the steps between them that way."""
        steps, _, nearest = csgraph.dijkstra(
            _matrix(self._sides, self.sea.size),
            directed=False,
            indices=cells,
            min_only=True,
            return_predecessors=True,
        )
        borders = self._sides[:, nearest[self._sides[0]] != nearest[self._sides[1]]]
        order = np.argsort(cells)
        return order[np.searchsorted(cells[order], nearest[borders])], steps[borders].sum(axis=0) + 1


def _matrix(ends: np.ndarray, size: int, weight: np.ndarray | None = None) -> sparse.csr_array:
    weight = np.ones(ends.shape[1]) if weight is None else weight
    return sparse.csr_array((weight, tuple(ends.astype(np.int32))), shape=(size, size))
