"""A field that remembers the grid it was read from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.grids.grid import Grid

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, kw_only=True)
class GriddedField(Field):
    """A field whose nodes are cells of a grid.

    Attributes:
        grid: The cells, land included.
        frame: Each cell's index in `grid`, with the source's dimensions, coordinates and order.
        cell_of: The cell of each node id.
    """

    grid: Grid
    frame: "xr.DataArray"
    cell_of: dict[str, int]

    @property
    def cells(self) -> np.ndarray:
        """The cell of each node, `[N]`."""
        return np.array([self.cell_of[name] for name in self.graph.node_id.tolist()])
