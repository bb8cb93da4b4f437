"""Lets one process at a time change a file."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock


@contextmanager
def exclusive(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock file `path`, or raise `TimeoutError` if another process holds it for `seconds`.

    The system frees a killed holder's lock. Where it cannot lock files, the lock is a second file that
    names the holder, and a process on the same machine takes it over once that holder has died.
    """
    # `path` outlasts its holder, so that it exists says nothing.
    lock = FileLock(path) if _system_can_lock(path) else SoftFileLock(f"{path}.holder")
    lock.acquire(timeout=seconds)  # Its `Timeout` is a `TimeoutError`.
    try:
        yield
    finally:
        with suppress(OSError):  # The work is done, and an error would invite doing it twice.
            lock.release()


def _system_can_lock(path: Path) -> bool:
    """Some network mounts have no flock, or no daemon to serve it."""
    if sys.platform != "win32":
        import fcntl

        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
        finally:
            os.close(descriptor)
    return True
