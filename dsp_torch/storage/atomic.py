"""Writes a file so that a reader, a kill or a full disk never meets half of it."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PAUSES = (0.01, 0.03, 0.1, 0.3)  # Seconds between attempts to rename.


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete and on disk."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        rename(draft, target)
    except (OSError, RuntimeError) as error:  # torch.save reports a failed write as a RuntimeError.
        cause = error if isinstance(error, OSError) else error.__context__ or error
        raise OSError(
            f"cannot write {path} ({getattr(cause, 'strerror', cause)}); it is unchanged"
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Put `source` in the place of `target`. Windows refuses while a virus scanner has either one open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def sync_folder(folder: Path) -> None:
    """Make renames in `folder` outlast a power cut, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
