"""Fields on graphs: bundled and simulated data, users' files and arrays, and results as labelled objects."""

from typing import TYPE_CHECKING

from dsp_torch._lazy import lazy_names
from dsp_torch.data import synthetic
from dsp_torch.data.datasets.simulation import SIMULATIONS, simulate
from dsp_torch.data.field import Field
from dsp_torch.data.files.covariate_file import read_covariates
from dsp_torch.data.read import read_field

if TYPE_CHECKING:
    from dsp_torch.data.convert import as_field
    from dsp_torch.data.labelled import to_pandas, to_xarray

__all__ = [
    "SIMULATIONS",
    "Field",
    "as_field",
    "read_covariates",
    "read_field",
    "simulate",
    "synthetic",
    "to_pandas",
    "to_xarray",
]

# These load on first use, so that reading a table does not wait for xarray.
__getattr__ = lazy_names(__name__, {"as_field": "convert", "to_pandas": "labelled", "to_xarray": "labelled"})
