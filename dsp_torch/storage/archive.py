"""Reads torch files that hold only tensors and plain values."""

import pickletools
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from dsp_torch._tree import map_tensors

_DEEPEST = 100
_FILLING = {"APPEND", "APPENDS", "SETITEM", "SETITEMS", "BUILD"}  # These add to an object that exists.


class _Oversized(ValueError):
    """A small file that would take a great deal of time or memory to use."""


def read_archive(path: str | PathLike, kind: str, version_key: str, newest: int) -> dict[str, Any]:
    """The contents, once checksums, sizes and format version are known to be good. No code is unpickled."""
    with Path(path).open("rb") as file:
        try:
            # torch.load skips the checksums, and would hand back a flipped bit as data.
            with zipfile.ZipFile(file) as archive:
                entries = archive.infolist()
                if entries[0].header_offset or any(e.compress_type for e in entries) or archive.testzip():
                    raise zipfile.BadZipFile
                for entry in entries:
                    if entry.filename.lower().endswith("data.pkl"):
                        _check_nesting(archive.read(entry))
            file.seek(0)
            contents = torch.load(file, "cpu", weights_only=True)
            version, size = int(contents[version_key]), sum(entry.file_size for entry in entries)
            # The runs of `State.repeat` share memory, so a state may claim far more than the rest.
            _check_tensors(contents.get("state"), 2**30 + 2**14 * size)
            _check_tensors(contents | {"state": None}, 2**28 + 2**4 * size)
        except Exception as error:  # Damage shows as nearly any kind of error, depending on where it is.
            cause = f": {error}" if isinstance(error, _Oversized) else ""
            raise ValueError(f"{path} is damaged, or is not a dsp_torch {kind}{cause}") from error
    if version > newest:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {newest}; upgrade dsp_torch"
        )
    return contents


def _check_nesting(pickled: bytes) -> None:
    """Trace the pickle with a list of parts for each object, since even loading it hashes nested keys."""
    stack: list[list] = []
    marks, memo = [], {}
    for op, argument, _ in pickletools.genops(pickled):
        if op.name == "MARK":
            marks.append(len(stack))
        elif op.name.endswith("PUT"):
            memo[argument] = stack[-1]
        elif op.name.endswith("GET"):
            stack.append(memo[argument])
        else:
            fills, marked = op.name in _FILLING, pickletools.markobject in op.stack_before
            first = marks.pop() if marked else len(stack) - len(op.stack_before) + fills
            parts, stack[first:] = stack[first:], [] if fills else [[]]
            stack[-1] += parts
    allowance = 2**16 + 2 * len(pickled)  # An object that is not shared takes at least a byte.
    for _ in range(_DEEPEST):
        if (allowance := allowance - sum(map(len, stack))) < 0:
            raise _Oversized("its lists or dicts repeat one another too often")
        stack = [part for parts in stack for part in parts]
    if stack:
        raise _Oversized(f"its lists or dicts contain themselves, or are nested over {_DEEPEST} deep")


def _check_tensors(contents: Any, most_bytes: int) -> None:
    tensors: list[torch.Tensor] = []
    map_tensors(tensors.append, contents)
    claimed = sum(x.numel() * x.element_size() for x in tensors if x.layout == torch.strided)
    if claimed > most_bytes:
        raise _Oversized(f"its tensors claim {claimed / 1e9:,.1f} GB, far more than it holds")
