"""How much input is accepted. A million nodes with several hundred snapshots fit."""

from pathlib import Path

MAX_VALUES = 1_000_000_000
MAX_TEXT_BYTES = 16 * 2**30
MAX_GRAPHML_BYTES = 2 * 2**30


def check_values(snapshots: int, nodes: int, mend: str = "use fewer snapshots or nodes") -> None:
    """Refuse a `[snapshots, nodes]` array past the limit. Call it before allocating one."""
    if int(snapshots) * int(nodes) > MAX_VALUES:
        raise ValueError(
            f"{snapshots:,} snapshots of {nodes:,} nodes are more than the limit of {MAX_VALUES:,} values; "
            + mend
        )


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse what is not a file, or is larger than `most_bytes`."""
    if not path.is_file():
        raise ValueError("a folder, not a file" if path.is_dir() else "no such file")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{size:,} bytes are more than the limit of {most_bytes / 2**30:g} GiB")
