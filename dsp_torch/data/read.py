"""One way in for every source of data."""

from collections.abc import Sequence
from pathlib import Path

from dsp_torch.data.bundled import BUNDLED
from dsp_torch.data.field import Field
from dsp_torch.data.npz import read_npz


def read_field(
    source: str | Path,
    *,
    nodes: str | Path | None = None,
    edges: str | Path | None = None,
    distances: bool = False,
    variable: str | None = None,
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    num_nodes: int | None = None,
    neighbours: int = 6,
    seed: int = 0,
    layout: str | None = None,
    header: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Sequence[str | float] = (),
) -> Field:
    """Read a bundled data set, given its name, or an `.npz` file."""
    if str(source) in BUNDLED:
        return read_npz(BUNDLED[str(source)].path)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor a bundled data set ({', '.join(BUNDLED)})")
    return read_npz(path)
