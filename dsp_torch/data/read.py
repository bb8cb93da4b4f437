"""One way in for every source of data."""

from pathlib import Path

from dsp_torch.data.bundled import BUNDLED
from dsp_torch.data.field import Field
from dsp_torch.data.npz import read_npz


def read_field(source: str | Path) -> Field:
    """Read a bundled data set, given its name, or an `.npz` file."""
    if str(source) in BUNDLED:
        return read_npz(BUNDLED[str(source)].path)
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor a bundled data set ({', '.join(BUNDLED)})")
    return read_npz(path)
