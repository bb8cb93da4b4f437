"""Checks that a field's variances fit in its dtype."""

import warnings

import torch
from torch import Tensor

_SMALLEST, _LARGEST = 1e-15, 1e16  # Their squares leave a few orders of magnitude to spare in float32.
_SAMPLE = 100_000


def check_units(values: Tensor, running: bool) -> None:
    """Refuse float32 values whose squares overflow or underflow.

    A `running` filter is only warned of small ones, since it may have read nothing but a plume's far edge.
    """
    if values.dtype != torch.float32:
        return
    sample = values.detach().flatten()[:: 1 + values.numel() // _SAMPLE].abs()
    if not len(sample := sample[sample > 0]):
        return
    mend = "for float32, which cannot hold their squares; call .double() on the model, or change the units"
    if (usual := float(sample.median())) > _LARGEST:
        raise ValueError(f"values near {usual:.0e} are too large {mend}")
    if sample.max() < _SMALLEST and (most := float(values.detach().nan_to_num().abs().max())) < _SMALLEST:
        if not running:
            raise ValueError(f"values of at most {most:.0e} are too small {mend}")
        warnings.warn(f"the readings so far are too small {mend}", stacklevel=2)
