"""Local kriging: what a small basis leaves of a well-read step, from the readings near each unread node."""

from functools import reduce

import numpy as np
import scipy
import torch
from torch import Tensor

from dsp_torch._linalg import on_device, precise
from dsp_torch.statespace.inputs import Nodes, Setting
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.terms.term import AR1Block, AR1Term

_TILE, _NEAREST = 32, 64  # Nodes that share one system, and the readings nearest to them.
_FARTHER, _THINNING = 16, 8  # Further readings come from ever thinner samples, to reach across wide gaps.
_TILES_PER_BLOCK = 12
_JITTER = 1e-5


class LocalKriging:
    """Kriges with the AR(1) fields of a process, tile by tile, in time and memory linear in the nodes."""

    def __init__(self, nodes: Nodes, process: FieldProcess, setting: Setting) -> None:
        terms = (term for term in process.terms(setting) if isinstance(term, AR1Term))
        ar1 = reduce(AR1Block.preceded_by, (term.state_block(nodes, nodes, setting, 0) for term in terms))
        self._nodes, self._kernel, self._diagonal, self._unit = (
            nodes,
            ar1.kernel,
            ar1.diagonal(nodes),
            setting.unit,
        )
        self._places = nodes.place.detach().cpu().numpy()
        self._tiles = _tiles(self._places)

    def __call__(self, residuals: Measurements, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes that one step's `residuals` leave unread, and the mean and the variance there.

        Other steps have left a `share` sₚ `[P, N]` of each component's variance, so the covariance is
        K(n, n′) = Σₚ √(sₚ(n) sₚ(n′)) Kₚ(n, n′). The mean is kᵀ(K + σ²I)⁻¹y.
        """
        share = share * self._unit**2
        node, scale = residuals.node.cpu().numpy(), share.sqrt()
        wanted = ~np.isin(self._tiles, node)
        tiles, wanted = self._tiles[wanted.any(1)], wanted[wanted.any(1)]
        rows = _neighbourhoods(self._places[node], self._places[tiles].mean(1))
        targets, prior = on_device(tiles, share), (share * self._diagonal).sum(0)
        means, variances = [share.new_zeros(0, tiles.shape[1])], [share.new_zeros(0, tiles.shape[1])]
        for first in range(0, len(tiles), _TILES_PER_BLOCK):
            block = slice(first, first + _TILES_PER_BLOCK)
            slots = on_device(rows[block], share)
            near, count = residuals[slots], slots.shape[1]
            both = torch.cat([near.node, targets[block]], 1)
            covariance = self._kernel(self._nodes[near.node], self._nodes[both])
            covariance = precise((covariance * scale[:, near.node, None] * scale[:, both][:, :, None]).sum(0))
            used = slots >= 0
            covariance = covariance * used[..., None]
            noise = precise(near.noise_variance + _JITTER * prior[near.node])
            root = torch.linalg.cholesky(covariance[..., :count] * used[:, None] + noise.diag_embed())
            columns = torch.cat([precise(near.value * used)[..., None], covariance[..., count:]], -1)
            solved = torch.linalg.solve_triangular(root, columns, upper=False)
            means.append((solved[..., :1] * solved[..., 1:]).sum(1).to(share))
            variances.append((prior[targets[block]] - solved[..., 1:].square().sum(1)).to(share))
        kept = torch.from_numpy(wanted).to(share.device)
        return targets[kept], torch.cat(means)[kept], torch.cat(variances)[kept].clamp_min(0)


def _tiles(places: np.ndarray) -> np.ndarray:
    """Compact groups of nodes, `[G, ≤ _TILE]`, by halving along the longest side."""
    count = 2 ** max(0, int(np.ceil(np.log2(len(places) / _TILE))))
    size = -(-len(places) // count)
    # A few nodes come twice, so that all tiles have one size.
    tiles = np.linspace(0, len(places) - 1, count * size).round().astype(int)[None]
    while len(tiles) < count:
        points = places[tiles]
        along = np.take_along_axis(points, np.ptp(points, axis=1).argmax(1)[:, None, None], 2)[..., 0]
        tiles = np.take_along_axis(tiles, along.argpartition(tiles.shape[1] // 2), 1).reshape(
            2 * len(tiles), -1
        )
    return tiles


def _neighbourhoods(places: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each centre, the rows of `places` to krige from, with −1 in place of a repeat."""
    sample, count = np.random.default_rng(0).permutation(len(places)), _NEAREST
    found: list[np.ndarray] = []
    while len(sample) >= _FARTHER or not found:
        ranks = list(range(1, min(count, len(sample)) + 1))
        found.append(sample[scipy.spatial.KDTree(places[sample]).query(centres, ranks)[1]])
        sample, count = sample[: len(sample) // _THINNING], _FARTHER
    rows = np.sort(np.concatenate(found, 1))
    return np.where(np.diff(rows, prepend=-1) > 0, rows, -1)
