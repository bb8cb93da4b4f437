"""Fields on graphs: bundled data sets, users' files and arrays, and results as labelled objects."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsp_torch.data import synthetic
from dsp_torch.data.field import Field
from dsp_torch.data.read import read_field

if TYPE_CHECKING:
    from dsp_torch.data.convert import as_field
    from dsp_torch.data.labelled import to_pandas, to_xarray

__all__ = ["Field", "as_field", "read_field", "synthetic", "to_pandas", "to_xarray"]

_HOMES = {"as_field": "convert", "to_pandas": "labelled", "to_xarray": "labelled"}


def __getattr__(name: str) -> Any:
    # These load on first use, so that reading a table does not wait for xarray.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
