"""The graph that sensors move on, and what can be computed from it alone."""

from dsp_torch.graph.cells import voronoi_cells
from dsp_torch.graph.graph import Graph
from dsp_torch.graph.spread import spread_positions

__all__ = ["Graph", "spread_positions", "voronoi_cells"]
