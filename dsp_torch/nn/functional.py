"""The paper's equations as differentiable functions of tensors.

Leading dimensions are a batch. Graphs of different sizes can share one, as from PyG's `to_dense_batch`:
rows of zeros change no result, and an index of −1 selects no node.
"""

import torch
from torch import Tensor, nn

from dsp_torch._linalg import full_precision, identity_like, precise, rows_at, times, vanishing_ridge
from dsp_torch._transforms import is_transformed

__all__ = [
    "dictionary_update",
    "schur_complement",
    "schur_score",
    "soft_threshold",
    "subspace_coefficients",
    "subspace_recovery",
]


def schur_score(
    atoms: Tensor, selected: Tensor, noise: Tensor | float | None = None, mask: Tensor | None = None
) -> Tensor:
    """The D-optimal score Ψ(y) = ‖ν‖² − ‖Pν‖² of every node y, `[..., N]`.

    ν is row y of `atoms`, and P projects onto the span of the selected rows. Adding y to the selection
    multiplies the determinant of the rows' Gram matrix by Ψ(y).

    Args:
        atoms: The dictionary as the sensors see it, GA, `[..., N, D]`.
        selected: The indices of the nodes that are already read, `[..., M]`.
        noise: The variance of their readings, above 0. By default it is negligible, and only serves to rank
            the nodes when the selected rows span all D dimensions and the paper's Ψ is 0 everywhere.
        mask: Which nodes exist, `[..., N]`. The others score −∞.
    """
    exact = precise(atoms if mask is None else atoms.where(mask[..., None], 0))
    rows = _selected_rows(exact, selected)
    variance = exact.new_zeros(rows.shape[:-1]) + (reading_ridge(exact) if noise is None else noise)
    scores = schur_complement(exact, rows, variance).to(atoms.dtype)
    return scores if mask is None else scores.where(mask, -torch.inf)


@full_precision
def schur_complement(
    candidates: Tensor, selected: Tensor, noise: Tensor, without: Tensor | None = None
) -> Tensor:
    """νᵀν − νᵀB (BᵀB + R)⁻¹ Bᵀν for each candidate ν, `[..., M]`.

    Args:
        candidates: The vectors ν, `[..., M, D]`.
        selected: The columns of B, `[..., K, D]`.
        noise: The diagonal of R, above 0, `[..., K]`.
        without: For each candidate, one of the K columns to leave out of B, `[..., M]`.
    """
    # This is the squared distance of (ν, 0) from the columns of (B; √R). Measuring that distance keeps
    # the digits that the difference of two norms would cancel.
    root = torch.diag_embed(noise.sqrt()).to(selected.dtype)
    span, triangle = torch.linalg.qr(torch.cat([selected.mT, root], dim=-2))
    top = span[..., : candidates.shape[-1], :]
    residual = nn.functional.pad(identity_like(candidates), (0, selected.shape[-2])) - top @ span.mT
    distance = (candidates @ residual).square().sum(-1)
    if without is None:
        return distance

    # Row i of the inverse is the direction that column i alone spans; leaving i out adds it back.
    inverse = torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=True)
    unique = rows_at(inverse @ top.mT / inverse.norm(dim=-1, keepdim=True), without)
    return distance + torch.linalg.vecdot(candidates, unique).square()


def reading_ridge(atoms: Tensor) -> Tensor:
    """A noise variance that is negligible beside the longest row of `atoms` `[..., N, D]`, `[..., 1]`."""
    return vanishing_ridge(atoms.square().sum(-1).amax(-1, keepdim=True))


def subspace_recovery(
    atoms: Tensor,
    selected: Tensor,
    readings: Tensor,
    sensed_atoms: Tensor | None = None,
    ridge: Tensor | float | None = None,
) -> Tensor:
    """The signal x̃ = A (SᵀA)⁺ c in the span of the atoms that best explains the readings, `[..., N]`.

    Args:
        atoms: A, `[..., N, D]`.
        selected: The indices of the nodes that were read, `[..., K]`.
        readings: c, `[..., K]`. NaN is no reading.
        sensed_atoms: GA, if sensors read through a filter G. SᵀA is its selected rows.
        ridge: As for `subspace_coefficients`.
    """
    rows = _selected_rows(atoms if sensed_atoms is None else sensed_atoms, selected)
    if readings.shape[-1:] != rows.shape[-2:-1]:
        raise ValueError(f"readings must have shape {list(rows.shape[:-1])}, got {list(readings.shape)}")
    # The rank is judged at the precision of the input, not of the solve.
    cutoff = max(rows.shape[-1], 8) * torch.finfo(torch.promote_types(rows.dtype, torch.float32)).eps
    coefficients = subspace_coefficients(precise(rows), precise(readings), ridge, cutoff)
    return times(atoms, coefficients.to(atoms.dtype))


@full_precision
def subspace_coefficients(
    sensed_atoms: Tensor, readings: Tensor, ridge: Tensor | float | None = None, rtol: float | None = None
) -> Tensor:
    """d = B⁺c, or with a ridge λ, d = (BᵀB + λI)⁻¹ Bᵀc, `[..., D]`.

    Args:
        sensed_atoms: B = SᵀA, `[..., K, D]`.
        readings: c, `[..., K]`. NaN is no reading.
        ridge: λ, a number or `[..., 1, 1]`. It bounds the gradient where B is close to singular.
        rtol: Without a ridge, singular values below this share of the largest count as 0.
    """
    rows, values = sensed_atoms * ~readings.isnan()[..., None], readings.nan_to_num()
    if ridge is None:
        return times(torch.linalg.pinv(rows, rtol=rtol), values)
    gram = rows.mT @ rows
    return torch.linalg.solve(gram + ridge * identity_like(gram), rows.mT @ values[..., None])[..., 0]


def dictionary_update(atoms: Tensor, codes: Tensor, window: Tensor, eta: Tensor | float) -> Tensor:
    """A′ = (ηA + XDᵀ)(ηI + DDᵀ)⁻¹, which minimises ‖X − A′D‖² + η‖A′ − A‖², `[..., N, D]`.

    Args:
        atoms: A, `[..., N, D]`.
        codes: D, `[..., D, W]`.
        window: X, `[..., N, W]`.
        eta: η, above 0.
    """
    dtype = atoms.dtype
    atoms, codes, window = precise(atoms), precise(codes), precise(window)
    gram = codes @ codes.mT + eta * identity_like(atoms)
    return torch.linalg.solve_ex(gram, eta * atoms + window @ codes.mT, left=False)[0].to(dtype)


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """sign(x) · max(|x| − threshold, 0). Unlike `softshrink`, it is differentiable in the threshold."""
    return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]


def _selected_rows(table: Tensor, selected: Tensor) -> Tensor:
    """Rows `[..., M, D]` of a table `[..., N, D]`, with zeros where the index is −1."""
    if table.ndim < 2:
        raise ValueError(f"atoms must have shape [..., N, D], got {list(table.shape)}")
    selected, nodes = torch.as_tensor(selected, device=table.device), table.shape[-2]
    if selected.ndim == 0 or (
        selected.numel() and (selected.is_floating_point() or selected.dtype == torch.bool)
    ):
        raise ValueError(
            f"selected must hold node indices [..., M], got {selected.dtype} {list(selected.shape)}"
        )
    if not is_transformed() and len(outside := selected[(selected < -1) | (selected >= nodes)]):
        raise ValueError(f"selected holds node {int(outside[0])}, but the nodes are 0 to {nodes - 1}")
    batch = torch.broadcast_shapes(table.shape[:-2], selected.shape[:-1])
    index = selected.long().clamp_min(0).expand(*batch, -1)
    return rows_at(table.expand(*batch, -1, -1), index) * (selected >= 0)[..., None]
