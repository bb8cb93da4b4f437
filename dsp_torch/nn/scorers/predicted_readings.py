"""What the tracker expects of readings that are not yet taken."""

from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import plus_product, rows_at
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority


class PredictedReadings(NamedTuple):
    """The predictive distribution of readings at M nodes at the next step, `[..., M]` or `[..., M, R]`.

    Attributes:
        rows: The observation matrix, from the field's coordinates z.
        cross: Each reading's covariance with z.
        noise: Its variance beyond what z explains.
        local: The sum of its squared covariances with the detail around it.
        weight: The factor from the model's variance there to the field's.
    """

    rows: Tensor
    cross: Tensor
    noise: Tensor
    local: Tensor
    weight: Tensor

    @classmethod
    def of(cls, belief: KalmanBelief, nodes: Tensor) -> "PredictedReadings":
        if not isinstance(belief, KalmanBelief):
            raise ValueError(f"VarianceScorer needs the tracker's belief, not a {type(belief).__name__}")
        rows, noise = belief.rows_at(nodes), belief.noise_at(nodes)
        local, weight = torch.zeros_like(noise), belief.weight_at(nodes)
        prior, detail = belief.observed_prior.detail, belief.posterior.detail
        if prior is not None and detail is not None:
            near, parts = detail.covariances(prior, nodes, belief.steps_to_next)
            squares = parts.sum(-3).to(noise).square()  # Fourth powers of the unit overflow float32.
            if belief.priority is not None:
                squares = squares * belief.priority.weights.gather(-1, near.flatten(-2)).view_as(near)
            local = local + squares.sum(-1)
        covariance = belief.predicted_covariance
        cross = covariance[nodes] if belief.observed_prior.rows_are_look_ups else rows @ covariance
        return cls(rows, cross, noise, local, weight)

    def at(self, slots: Tensor) -> "PredictedReadings":
        rows, cross, *numbers = self
        return PredictedReadings(
            rows_at(rows, slots), rows_at(cross, slots), *(x.gather(-1, slots) for x in numbers)
        )

    def split(self, size: int) -> list["PredictedReadings"]:
        pieces = (column.split(size, self.noise.ndim - 1) for column in self)
        return [PredictedReadings(*piece) for piece in zip(*pieces, strict=True)]

    def given(self, slot: Tensor) -> "PredictedReadings":
        """Condition on the reading in `slot` `[..., 1]`, which is a rank-one update of `cross`."""
        read = self.at(slot)
        variance = (read.cross * read.rows).sum(-1) + read.noise
        shares = self.cross @ read.rows.mT / variance[..., None]
        return self._replace(cross=self.cross.addcmul(shares, read.cross, value=-1))

    def gains(self, sensors: "PredictedReadings", own: Tensor, priority: Priority | None) -> Tensor:
        """‖Cov(z, y)‖² / Var(y) for each reading y, given those of all `sensors` but its `own`."""
        rows = sensors.rows.mT
        # The noise keeps this invertible, and `inv` would make a GPU wait to check that.
        precision, _ = torch.linalg.inv_ex(plus_product(sensors.noise.diag_embed(), sensors.cross, rows))
        # Regress each reading on all K sensors', then take its own sensor back out.
        weights, column, own = (
            self.cross @ (rows @ precision),
            rows_at(precision, own),
            own[..., None],
        )
        weights = weights.addcmul(column, weights.gather(-1, own) / column.gather(-1, own), value=-1)
        return self._replace(cross=plus_product(self.cross, weights, sensors.cross, -1)).marginal_gains(
            priority
        )

    def marginal_gains(self, priority: Priority | None) -> Tensor:
        """The gain of each reading, with no others taken into account."""
        variance = torch.linalg.vecdot(self.cross, self.rows).clamp_min(0)
        weighted = self.cross if priority is None else self.cross @ priority.metric
        return (
            (torch.linalg.vecdot(weighted, self.cross) + self.local) / (variance + self.noise) * self.weight
        )
