"""Argument checks whose errors name the argument and its value."""

import math
import tempfile
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def real_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a float that is finite and not negative (nor zero, if `positive`)."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}, got {value!r}")
    return float(value)


def as_tensor(values: Any) -> Tensor:
    """Wrap any array-like, including reversed, read-only and masked NumPy arrays."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def on_host(values: Any) -> Any:
    """A tensor on any device as a NumPy array, and anything else as it is."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def node_indices(name: str, values: Any, num_nodes: int) -> Tensor:
    """Return `values` as a long tensor of valid node indices."""
    try:
        nodes = as_tensor(sorted(values) if isinstance(values, set | frozenset) else values)
    except TypeError:
        raise ValueError(
            f"{name} must hold node indices, got {values!r}; Graph.index_of turns ids into indices"
        ) from None
    if nodes.numel() and (nodes.is_floating_point() or nodes.dtype == torch.bool):
        raise ValueError(f"{name} must hold integer node indices, got values of type {nodes.dtype}")
    nodes = nodes.long()
    outside = nodes[(nodes < 0) | (nodes >= num_nodes)]
    if len(outside):
        raise ValueError(f"{name} holds node {int(outside[0])}, but the nodes are 0 to {num_nodes - 1}")
    return nodes


def interval(name: str, ends: Any) -> tuple[float, float]:
    """A low and a high end, either of which may be `None`."""
    try:
        low, high = (
            float(far if end is None else end) for end, far in zip(ends, ("-inf", "inf"), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a low and a high number, or None for either, got {ends!r}"
        ) from None
    if not low < high:
        raise ValueError(f"{name} must have its low end below its high end, got {ends!r}")
    return low, high


def for_each_variable(
    name: str, values: Any, variables: int | None, check: Callable[[str, Any], Any], depth: int = 0
) -> Any:
    """One setting for all variables, or a list with one for each. A setting has `depth` dimensions itself."""
    values = values.tolist() if hasattr(values, "tolist") else values
    is_list = isinstance(values, list | tuple) and (not depth or any(np.ndim(each) for each in values))
    if not is_list or variables is None:
        return None if values is None else check(name, values)
    if len(values) != variables:
        raise ValueError(f"{name} has {len(values)} entries for {variables} variables")
    return [None if each is None else check(name, each) for each in values]


def node_weights(name: str, values: Any) -> Tensor:
    try:
        weights = as_tensor(values).detach().cpu().double()
    except TypeError:
        weights = torch.zeros((), device="cpu")
    if weights.ndim != 1 or not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise ValueError(f"{name} must be a finite weight of at least 0 for each node, and not all 0")
    return weights


def check_writable(folder: Path, option: str = "--out") -> None:
    """Raise if `folder` cannot be written, so that a long run fails before it starts."""
    try:
        tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.parents) if path.exists())).close()
    except OSError as error:
        raise ValueError(f"cannot write to {folder} ({error.strerror}); choose another {option}") from None
