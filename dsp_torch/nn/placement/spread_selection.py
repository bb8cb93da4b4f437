"""The paper's start positions."""

from torch import Tensor

from dsp_torch.graph import spread_positions
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.resettable import Resettable


class SpreadSelection(Resettable):
    """Starts every run at `dsp_torch.graph.spread_positions`, whatever the history showed."""

    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        """Start positions, `[..., sensors]`."""
        forbidden = (~placement.startable.index_fill(0, placement.fixed, True)).nonzero()[:, 0].tolist()
        nodes = spread_positions(
            placement.graph, sensors, forbidden=forbidden, fixed=placement.fixed.tolist()
        )
        return placement.fixed.new_tensor(nodes).repeat(*belief.estimate.shape[:-1], 1)
