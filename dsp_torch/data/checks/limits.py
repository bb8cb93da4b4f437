"""How much input is accepted. A million nodes with several hundred snapshots fit, memory allowing."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MAX_VALUES = 1_000_000_000
MAX_TEXT_BYTES = 16 * 2**30
MAX_GRAPHML_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_FILES = 100_000
# Real data shrink far less, so past both an archive is refused before it has filled the disk.
MAX_PACKING_RATIO, _ANY_RATIO_BYTES = 200, 2**27

_BYTES_PER_VALUE = 16  # A double, and one working copy.
_ALWAYS_FITS = 2**24


def check_values(snapshots: int, nodes: int, mend: str = "use fewer snapshots or nodes") -> None:
    """Refuse a `[snapshots, nodes]` array past the limit or the memory. Call it before allocating one."""
    what, count = f"{snapshots:,} snapshots of {nodes:,} nodes", int(snapshots) * int(nodes)
    if count > MAX_VALUES:
        raise ValueError(f"{what} are more than the limit of {MAX_VALUES:,} values; {mend}")
    check_memory(count * _BYTES_PER_VALUE, what, mend)


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse what is not a file, or is larger than `most_bytes` or the memory."""
    if not path.is_file():
        raise ValueError("a folder, not a file" if path.is_dir() else "no such file")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{size:,} bytes are more than the limit of {most_bytes / 2**30:g} GiB")
    check_memory(size, f"its {size:,} bytes", "split the file, or keep fewer columns")


def check_unpacked(size: int, packed: int, mend: str = "unpack it first") -> None:
    """Refuse an archive of `packed` bytes that unpacks to `size` or more."""
    if size > MAX_UNPACKED_BYTES:
        limit = f"{MAX_UNPACKED_BYTES / 2**30:g} GiB"
    elif size > max(_ANY_RATIO_BYTES, MAX_PACKING_RATIO * packed):
        limit = f"{MAX_PACKING_RATIO} times its own size"
    else:
        return
    raise ValueError(f"it unpacks to more than the limit of {limit}; if that is right, {mend}")


def check_memory(size: int, what: str, mend: str) -> None:
    """Refuse to need `size` more bytes than there are: the system may end the process without a word."""
    if size > _ALWAYS_FITS and size > (free := memory_at_hand()):
        raise ValueError(
            f"{what} need about {size / 2**30:.2f} GiB of memory, but {free / 2**30:.2f} GiB is free; {mend}"
        )


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Refuse the source if memory runs out in spite of the checks, which only estimate."""
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{source}: too large for the memory at hand; split it, or give a longer --every or larger --cell"
        ) from None


def memory_at_hand() -> float:
    """The bytes that this process can still take. Only Linux tells; elsewhere it is infinite."""
    free = [math.inf]
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError):
            free.append(
                1024 * (_entry("/proc/meminfo", "MemAvailable") + _entry("/proc/meminfo", "SwapFree"))
            )
        with suppress(OSError, ValueError):  # A container's cap, which reads "max" if there is none.
            cap = int(Path("/sys/fs/cgroup/memory.max").read_text())
            free.append(cap - _entry("/sys/fs/cgroup/memory.stat", "anon"))
        for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            with suppress(OSError, ValueError):
                if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                    free.append(cap - 1024 * _entry("/proc/self/status", used))
    return max(0, min(free))


def _entry(file: str, name: str) -> int:
    found = re.search(rf"^{name}:?\s+(\d+)", Path(file).read_text(), re.M)
    return int(found[1] if found else "")
