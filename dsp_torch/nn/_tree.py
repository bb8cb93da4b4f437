"""Applies a function to every tensor inside a state."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


def map_tensors(function: Callable[[Tensor], Any], value: T) -> T:
    """A copy of nested dataclasses, tuples, lists and dicts with `function` applied to their tensors."""
    node: Any = value
    if isinstance(node, Tensor):
        return function(node)
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        parts = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        node = dataclasses.replace(node, **map_tensors(function, parts))
    elif isinstance(node, dict):
        node = {key: map_tensors(function, part) for key, part in node.items()}
    elif type(node) in (tuple, list):
        node = type(node)(map_tensors(function, part) for part in node)
    return node
