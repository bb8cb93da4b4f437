"""Remembers slow results by the contents of what they came from."""

import hashlib
from collections import OrderedDict
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def fingerprint(*tensors: Tensor | None) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for tensor in tensors:
        digest.update(b"none" if tensor is None else f"{tensor.shape}{tensor.dtype}{tensor.device}".encode())
        if tensor is not None and tensor.numel():
            digest.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


class Memo(Generic[T]):
    """The latest `size` entries. A copy or a pickle of it is empty."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._entries: OrderedDict[Any, T] = OrderedDict()

    def get(self, key: Any) -> T | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def put(self, key: Any, value: T) -> T:
        self._entries[key] = value
        if len(self._entries) > self.size:
            self._entries.popitem(last=False)
        return value

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Memo, (self.size,)
