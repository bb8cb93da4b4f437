"""The tracker's A-optimal score."""

from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dsp_torch._linalg import rows_at
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority
from dsp_torch.nn.interfaces import Candidates, TurnScores


class Prospects(NamedTuple):
    """What a reading at each of M nodes would be at the next step, `[..., M]` or `[..., M, R]`.

    Attributes:
        rows: How it depends on the field's coordinates z.
        effects: Its covariance with z.
        noise: Its variance beyond what z explains.
        local: The sum of its squared covariances with the detail around it.
        worth: Turns a fall in the model's variance there into one in the field's.
    """

    rows: Tensor
    effects: Tensor
    noise: Tensor
    local: Tensor
    worth: Tensor

    @classmethod
    def of(cls, belief: KalmanBelief, nodes: Tensor) -> "Prospects":
        if not isinstance(belief, KalmanBelief):
            raise ValueError(f"VarianceScorer needs the tracker's belief, not a {type(belief).__name__}")
        rows, noise = belief.rows_at(nodes), belief.noise_at(nodes)
        local, worth = torch.zeros_like(noise), belief.worth_at(nodes)
        prior, detail = belief.as_read.detail, belief.posterior.detail
        if prior is not None and detail is not None:
            near, parts = detail.covariances(prior, nodes, belief.steps_to_next)
            squares = parts.sum(-3).square()
            if belief.priority is not None:
                squares = squares * belief.priority.weights.gather(-1, near.flatten(-2)).view_as(near)
            local = local + squares.sum(-1)
        return cls(rows, rows @ belief.prospect, noise, local, worth)

    def at(self, slots: Tensor) -> "Prospects":
        rows, effects, *numbers = self
        return Prospects(
            rows_at(rows, slots), rows_at(effects, slots), *(x.gather(-1, slots) for x in numbers)
        )

    def given(self, slot: Tensor) -> "Prospects":
        """The same once the reading in `slot` `[..., 1]` is known: a rank-one update of the effects."""
        read = self.at(slot)
        variance = (read.effects * read.rows).sum(-1) + read.noise
        shares = self.effects @ read.rows.mT / variance[..., None]
        return self._replace(effects=self.effects.addcmul(shares, read.effects, value=-1))

    def gains(self, sensors: "Prospects", own: Tensor, priority: Priority | None) -> Tensor:
        """‖Cov(z, y)‖² / Var(y) for each reading y, given those of all `sensors` but its `own`."""
        # The noise keeps this invertible, and `inv` would make a GPU wait to check that.
        precision = torch.linalg.inv_ex(sensors.effects @ sensors.rows.mT + torch.diag_embed(sensors.noise))[
            0
        ]
        # Regress each reading on all K sensors', then take its own sensor back out.
        shared = self.effects @ sensors.rows.mT
        weights, column, own = shared @ precision, rows_at(precision, own), own[..., None]
        weights = weights - column * (weights.gather(-1, own) / column.gather(-1, own))
        return self._replace(effects=self.effects - weights @ sensors.effects).alone(priority)

    def alone(self, priority: Priority | None) -> Tensor:
        """The gain of each reading, with no others taken into account."""
        spread = torch.linalg.vecdot(self.effects, self.rows).clamp_min(0)
        weighted = self.effects if priority is None else self.effects @ priority.metric
        return (torch.linalg.vecdot(weighted, self.effects) + self.local) / (spread + self.noise) * self.worth


class VarianceScorer(nn.Module):
    """By how much a reading lowers the field's total variance at the next step, given the other sensors'.

    It needs a `KalmanBelief`. `SchurScorer` is its D-optimal twin.
    """

    def forward(self, belief: KalmanBelief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        sensors, readings = Prospects.of(belief, positions), Prospects.of(belief, candidates.nodes)
        return readings.gains(sensors, candidates.sensor, belief.priority).to(belief.estimate.dtype)

    def for_selection(self, belief: KalmanBelief, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        """The scores of `nodes` for one more sensor, anew after each slot that is sent in as taken."""
        readings = Prospects.of(belief, nodes)
        while True:
            readings = readings.given((yield readings.alone(belief.priority).to(belief.estimate.dtype)))

    def for_turns(self, belief: KalmanBelief, candidates: Candidates) -> TurnScores:
        """The same, with the work that the turns of a step share done once."""
        readings, (nodes, order) = Prospects.of(belief, candidates.nodes), candidates.nodes.sort(-1)

        def scores(positions: Tensor, due: Tensor) -> Tensor:
            sensors = readings.at(order.gather(-1, torch.searchsorted(nodes, positions)))
            slots = due.reshape(-1, due.shape[-1]).any(0).nonzero()[:, 0].expand(*due.shape[:-1], -1)
            gains = readings.at(slots).gains(sensors, candidates.sensor.gather(-1, slots), belief.priority)
            return torch.zeros_like(readings.noise).scatter(-1, slots, gains).to(belief.estimate.dtype)

        return scores
