"""Functions over all the tensors inside a state."""

import copy
import dataclasses
import sys
from collections import UserDict, deque
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def map_tensors(function: Callable[..., Any], value: T, *others: T) -> T:
    """A copy of nested containers with `function` applied to their tensors.

    They may be dataclasses, tuples, named tuples, lists, deques, dicts, namespaces and PyG data.
    `others` have the same structure, and their tensors are the function's further arguments.
    """
    node: Any = value
    rest: Any = others
    if isinstance(node, Tensor):
        return function(node, *rest)
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        names = [field.name for field in dataclasses.fields(node)]
        parts = [{name: getattr(each, name) for name in names} for each in (node, *rest)]
        node = dataclasses.replace(node, **map_tensors(function, *parts))
    elif isinstance(node, dict):
        node = {key: map_tensors(function, node[key], *(other[key] for other in rest)) for key in node}
    elif isinstance(node, tuple | list | deque) and not isinstance(node, torch.Size):
        node = _like(node, [map_tensors(function, *parts) for parts in zip(node, *rest, strict=True)])
    elif isinstance(node, SimpleNamespace | UserDict):
        node = copy.copy(node)
        vars(node).update(map_tensors(function, vars(node), *map(vars, rest)))
    elif _is_pyg_data(node):
        node = copy.copy(node)  # This copies the stores, and not their tensors.
        for stores in zip(node.stores, *(other.stores for other in rest), strict=True):
            stores[0].update(map_tensors(function, *(dict(store.items()) for store in stores)))
    return node


def _is_pyg_data(value: Any) -> bool:
    """PyG is slow to import, and none of its data can exist until it has been imported."""
    module = sys.modules.get("torch_geometric.data.data")
    return module is not None and isinstance(value, module.BaseData)


def _like(sequence: Any, parts: list[Any]) -> Any:
    if isinstance(sequence, deque):
        return deque(parts, sequence.maxlen)
    return sequence._make(parts) if hasattr(sequence, "_make") else type(sequence)(parts)


def stack_runs(runs: Sequence[T], shape: torch.Size) -> T:
    """Single runs as one batch of that shape. Tensors that differ in size are padded with zeros."""

    def stack(*tensors: Tensor) -> Tensor:
        size = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
        return torch.stack([padded(tensor, size) for tensor in tensors]).reshape((*shape, *size))

    return map_tensors(stack, *runs) if shape else runs[0]


def joined(pieces: Iterable[T]) -> T:
    """Pieces as one, with their tensors concatenated along the first dimension."""
    return map_tensors(lambda *tensors: torch.cat(tensors), *pieces)


def split_runs(batch: T, shape: torch.Size) -> list[T]:
    """The single runs of a batch of that shape."""
    flat = map_tensors(lambda x: x.reshape(shape.numel(), *x.shape[len(shape) :]), batch)
    return [map_tensors(lambda x, run=run: x[run], flat) for run in range(shape.numel())]


def padded(x: Tensor, size: Sequence[int]) -> Tensor:
    """`x` with zeros appended along its last dimensions, up to that size."""
    margins = [(0, wanted - now) for wanted, now in zip(reversed(size), reversed(x.shape), strict=False)]
    return torch.nn.functional.pad(x, sum(margins, ())) if any(after for _, after in margins) else x
