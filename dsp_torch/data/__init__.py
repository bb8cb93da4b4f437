"""Fields on graphs: bundled data sets, users' files and synthetic signals."""

from dsp_torch.data.field import Field
from dsp_torch.data.read import read_field

__all__ = ["Field", "read_field"]
