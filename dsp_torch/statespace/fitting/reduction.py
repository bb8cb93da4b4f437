"""From a Gaussian process to a `Prior`, through inducing points. Every step is differentiable."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import distances, identity_like, leading_directions, on_device, precise
from dsp_torch._progress import if_slow
from dsp_torch._tree import padded
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.cycle import WAVES
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference.detail import DetailPrior
from dsp_torch.statespace.inputs import Nodes, Setting
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.terms.term import AR1Block, CoefficientBlock, DenseBlock

_PAIRS_PER_BLOCK = 2**17  # Small enough for a kernel's terms to stay in the cache.
_INDUCING_WORK, _DETAIL_WORK = 50_000_000, 1_000_000  # Pairs of nodes.
_JITTER, _INFLATION = 1e-6, 0.03


def to_state_space(
    process: FieldProcess,
    setting: Setting,
    nodes: Nodes,
    geometry: Geometry,
    rank: int,
    importance: np.ndarray,
    regressors: Regressors | None = None,
) -> Prior:
    """The process on all `nodes`, in a basis of at most `rank` columns. With N columns it is exact.

    The coordinates u = Wᵀx(inducing points) are the field's leading principal components there, and each
    node is regressed on them (the Nyström extension). What that leaves of each AR(1) field is the detail.
    """
    exact, unit = len(nodes) <= rank, setting.unit
    chosen = nodes.index if exact else _inducing_points(importance, rank, nodes.mean)
    inducing = nodes[chosen]
    blocks = [term.state_block(nodes, inducing, setting, rank) for term in process.terms(setting)]
    # The first term's components come last, where the filter expects the slowest.
    ar1 = reduce(AR1Block.preceded_by, (block for block in blocks if isinstance(block, AR1Block)))
    dense = [block for block in blocks if isinstance(block, DenseBlock)]
    if exact:
        basis, detail = identity_like(nodes.mean), None
        coordinates, components = precise(basis), precise(ar1.kernel(nodes, nodes))
    else:
        spanned = [block.loadings for block in dense]
        basis, coordinates, components, detail = _reduce(ar1, nodes, chosen, spanned, geometry, rank)

    dense.sort(key=lambda block: block.periodic is None)  # Periodic loadings take the first columns.
    empty, none = precise(nodes.mean.new_zeros(0, 0)), nodes.mean.new_zeros(len(inducing), WAVES, 0)
    periodic = torch.cat([none, *(block.periodic for block in dense if block.periodic is not None)], -1)
    constant = [block.loadings[chosen] for block in dense if block.periodic is None]
    loadings = torch.cat([periodic[:, 0] * 0, *constant], 1)
    if detail is not None:
        detail = replace(detail, variance=unit**2 * detail.variance)
    noise = unit**2 * precise(process.noise_variance(setting))
    prior = Prior(
        mean=setting.level + unit * process.mean_and_cycle(nodes, setting)[0],
        basis=basis,
        detail=detail,
        covariances=unit**2 * (components + components.mT) / 2,
        persistence=precise(ar1.persistence),
        inflation_covariance=unit**2
        * coordinates
        @ precise(_inflation_covariance(ar1, inducing))
        @ coordinates.T,
        transition=torch.block_diag(empty, *(precise(block.transition) for block in dense)),
        dynamic_covariance=torch.block_diag(empty, *(precise(block.covariance) for block in dense)),
        loadings=unit * coordinates @ precise(loadings),
        seasonal_loadings=unit * coordinates @ precise(periodic).movedim(1, 0),
        cycle=unit * precise(process.mean_and_cycle(inducing, setting)[1]).T @ coordinates.T,
        frequency=setting.frequency,
        noise_variance=noise.mean(),
        noise_ratios=noise / noise.mean() if noise.ndim else None,
    )
    for block in blocks:
        if isinstance(block, CoefficientBlock) and regressors is not None:
            prior = _with_coefficients(prior, block, regressors, setting)
    return prior


def _with_coefficients(
    prior: Prior, block: CoefficientBlock, regressors: Regressors, setting: Setting
) -> Prior:
    """The prior with a further coordinate for each coefficient, at the covariates' usual values."""
    assert setting.slopes is not None
    rank = prior.rank + regressors.count
    return replace(
        prior,
        basis=torch.cat([prior.basis.T, regressors.everywhere(None).T]).T,
        covariances=padded(prior.covariances, [rank, rank]),
        inflation_covariance=padded(prior.inflation_covariance, [rank, rank]),
        transition=torch.block_diag(prior.transition, block.transition),
        dynamic_covariance=torch.block_diag(prior.dynamic_covariance, block.covariance),
        loadings=torch.block_diag(prior.loadings, setting.unit * block.loadings),
        seasonal_loadings=padded(prior.seasonal_loadings, [rank, prior.seasonal_loadings.shape[-1]]),
        cycle=padded(prior.cycle, [rank]),
        regressors=regressors,
        slopes=torch.nn.functional.pad(setting.unit * precise(setting.slopes), (prior.rank, 0)),
    )


def _inflation_covariance(ar1: AR1Block, nodes: Nodes) -> Tensor:
    """The shape of the extra process noise.

    After snapshots it has variance 1, shared among the whole field, regions and neighbourhoods, on the map
    and along the graph. After a log it is smoother, and small beside the two slowest components.
    """
    distance = 2 * distances(nodes.place, nodes.place)
    alike = 1 if nodes.variable is None else nodes.variable[:, None] == nodes.variable
    if nodes.patterns:
        both = torch.stack([distance / 2, distances(nodes.embedding, nodes.embedding)])
        far, near = (((1 + both / length) * (-both / length).exp()).mean(0) for length in (0.7, 0.2))
        return alike * (1 + far + near) / 3
    size = (ar1.diagonal(nodes)[-2:].sum(0).mean() / 10).clamp_max(_INFLATION)
    return alike * size * (1 + (1 + distance) * (-distance).exp())


def _inducing_points(importance: np.ndarray, rank: int, like: Tensor) -> Tensor:
    count = max(rank, min(4 * rank, max(_INDUCING_WORK // len(importance), rank * 3 // 2)))
    draw = np.random.default_rng(0).exponential(size=len(importance))
    return on_device(np.sort(np.argsort(draw / (importance + 0.2 * importance.mean() + 1e-9))[:count]), like)


def _reduce(
    ar1: AR1Block, nodes: Nodes, chosen: Tensor, spanned: list[Tensor], geometry: Geometry, rank: int
) -> tuple[Tensor, Tensor, Tensor, DetailPrior]:
    """The basis, the map from inducing points to its coordinates, the AR(1) covariances, and the detail.

    The basis also spans the columns of `spanned`, `[N, k]` each.
    """

    def other_factors(rows: Tensor | slice) -> Tensor:
        return torch.cat([nodes.modes[rows, :0], *(factor[rows] for factor in spanned)], 1)

    inducing = nodes[chosen]
    components, others = precise(ar1.kernel(inducing, inducing)), precise(other_factors(chosen))
    total = components.sum(0) + others @ others.T
    total = total + _JITTER * total.diagonal().mean() * identity_like(total)
    directions = leading_directions(total, torch.linalg.eigh(total.detach()), rank)
    root = torch.linalg.cholesky(directions.T @ total @ directions)
    whitening = torch.linalg.solve_triangular(root, directions.T, upper=False).T
    components = whitening.T @ components @ whitening

    like = nodes.mean
    shares, white, others = components.to(like), whitening.to(like), (others.T @ whitening).to(like)
    # On a very large graph there is no memory for neighbours, so a reading corrects only its own node.
    neighbours = geometry.nearest(int(np.clip(_DETAIL_WORK // len(nodes), 1, min(128, len(nodes)))))
    regression, explained = like.new_empty(len(nodes), rank), like.new_empty(len(components), len(nodes))
    cross = like.new_empty(len(nodes) if neighbours.shape[1] > 1 else 0, len(components), rank)
    for block in if_slow(_blocks(len(nodes), len(inducing)), "Extending to all nodes"):
        covariances = ar1.kernel(nodes[block], inducing) @ white
        regression[block] = rows = torch.addmm(covariances.sum(0), other_factors(block), others)
        own_cross = covariances - rows @ (shares / 2)
        explained[:, block] = 2 * torch.linalg.vecdot(own_cross, rows)
        if len(cross):
            cross[block] = own_cross.movedim(0, 1)
    variance = (ar1.diagonal(nodes) - explained).clamp_min(_JITTER)
    correlation = _correlation(ar1, nodes, neighbours, variance, regression, cross)
    detail = DetailPrior(variance, precise(ar1.persistence), neighbours.int(), correlation)
    del cross

    # In an orthonormal basis a field's error is the error of its coordinates.
    blocks = regression.split(2048)
    root = torch.linalg.cholesky(sum(block.T @ block for block in map(precise, blocks)), upper=True)
    inverse = torch.linalg.inv(root)
    # Stored column by column, which halves the time that writing an estimate takes.
    basis = torch.cat([(inverse.T @ precise(block).T).to(like) for block in blocks], 1).T
    return basis, root @ whitening.T, root @ components @ root.T, detail


def _correlation(
    ar1: AR1Block,
    nodes: Nodes,
    neighbours: Tensor,
    variance: Tensor,
    regression: Tensor,
    cross: Tensor,
) -> Tensor:
    """The correlation of the detail at each node with that at its `neighbours`, `[N, P, J]`.

    Cov(d_p(n), d_p(j)) = K_p(n, j) − y_n·φ_j − φ_n·y_j, for the `regression` φ and the `cross` term
    y = Cov(x_p, u_p) − φ Cov(u_p) / 2.
    """
    scale, others = variance.T.rsqrt(), neighbours[:, 1:]
    correlation = variance.new_ones(*scale.shape, neighbours.shape[1])
    for block in _blocks(len(nodes), 8 * others.shape[1]) if others.numel() else ():
        near = others[block]
        kernel = ar1.kernel(nodes[block, None], nodes[near])[:, :, 0].movedim(0, 1)
        back = (cross[near].flatten(1, 2) @ regression[block, :, None]).view(*near.shape, -1).mT
        covariance = kernel - cross[block] @ regression[near].mT - back
        correlation[block, :, 1:] = (covariance * scale[block, :, None] * scale[near].mT).clamp(-1, 1)
    return correlation


def _blocks(rows: int, columns: int) -> list[slice]:
    size = max(1, _PAIRS_PER_BLOCK // columns)
    return [slice(first, first + size) for first in range(0, rows, size)]
