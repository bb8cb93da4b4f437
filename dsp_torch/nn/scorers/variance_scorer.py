"""The tracker's A-optimal score."""

from collections.abc import Generator

import torch
from torch import Tensor

from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.interfaces import Candidates, TurnScores
from dsp_torch.nn.scorers.host_turns import host_turns, suits_host
from dsp_torch.nn.scorers.predicted_readings import PredictedReadings
from dsp_torch.nn.scorers.route_gain import RouteGain
from dsp_torch.nn.scorers.scorer import Scorer


class VarianceScorer(Scorer):
    """By how much a reading lowers the field's total variance at the next step, given the other sensors'.

    It needs a `KalmanBelief`. `SchurScorer` is its D-optimal twin.
    """

    def forward(self, belief: KalmanBelief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        sensors, readings = (
            PredictedReadings.of(belief, positions),
            PredictedReadings.of(belief, candidates.nodes),
        )
        return readings.gains(sensors, candidates.sensor, belief.priority).to(belief.estimate.dtype)

    def for_selection(self, belief: KalmanBelief, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        """The scores of `nodes` for one more sensor, anew after each slot that is sent in as taken."""
        readings = PredictedReadings.of(belief, nodes)
        while True:
            readings = readings.given(
                (yield readings.marginal_gains(belief.priority).to(belief.estimate.dtype))
            )

    def for_turns(self, belief: KalmanBelief, candidates: Candidates, due: Tensor) -> TurnScores:
        """The scores of `forward`, with the work that the turns of a step share done once."""
        readings = PredictedReadings.of(belief, candidates.nodes)
        if suits_host(readings):
            return host_turns(readings, candidates, due, belief.priority, belief.estimate)
        nodes, order = candidates.nodes.sort(-1)
        # Each turn gets as many slots as the busiest; scoring a few others does no harm.
        slots = due.byte().topk(int(due.sum(-1).max())).indices
        width, flat = slots.shape[-1], slots.flatten(-2)
        by_turn = readings.at(flat).split(width)
        owners, places = candidates.sensor.gather(-1, flat).split(width, -1), slots.unbind(-2)
        blank = belief.estimate.new_zeros(nodes.shape)

        def scores(positions: Tensor, turn: int) -> Tensor:
            sensors = readings.at(order.gather(-1, torch.searchsorted(nodes, positions)))
            gains = by_turn[turn].gains(sensors, owners[turn], belief.priority)
            return blank.scatter(-1, places[turn], gains.to(blank.dtype))

        return scores

    def for_routes(self, belief: KalmanBelief, nodes: list[int]) -> RouteGain:
        """The exact reduction in variance from a whole route, whose readings overlap."""
        return RouteGain(belief, nodes)
