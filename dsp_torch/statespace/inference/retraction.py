"""Takes a recent reading out of the hidden state again, once it turns out to be bad.

Let S be the covariance of all readings y so far, and r their departures from the prior mean. With
u = S⁻¹r, Ω = S⁻¹ and the gains G = Cov(state, y) S⁻¹, the filter without reading j is exactly

    m − Gⱼuⱼ / Ωⱼⱼ  and  P + GⱼGⱼᵀ / Ωⱼⱼ,

and uⱼ / √Ωⱼⱼ is that reading's z-score given all the others, earlier and later. The entries of u, Ω and G
are kept only for a few doubtful readings, and only for a few steps. The detail is not corrected.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dsp_torch._linalg import plus_product, precise, rows_at, times
from dsp_torch._tree import map_tensors
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.kalman import Gaussian, Update
from dsp_torch.statespace.prior import Prior

_CAPACITY, _STEPS_KEPT = 8, 6
_LEAST_Z_SCORE, _GROWTH = 4.0, 1.2  # A reading is contradicted if its z-score grows by this factor.


@dataclass(frozen=True)
class UsedReadings:
    """Readings as the filter used them, `[..., M]` each.

    Attributes:
        time: The step's number.
        node: Where each was read.
        sensor: The instrument behind it.
        value: What was read; NaN if it was left out.
        departure: What the hidden state was conditioned on: the warped value less the mean and the detail.
        noise: The noise variance that it was given.
        scale: The filter's variance scale before it.
        surprising: Whether it was used, and was far from its forecast.
    """

    time: Tensor
    node: Tensor
    sensor: Tensor
    value: Tensor
    departure: Tensor
    noise: Tensor
    scale: Tensor
    surprising: Tensor

    def at(self, index: Tensor) -> "UsedReadings":
        return map_tensors(lambda column: column.gather(-1, index), self)

    def among(self, sensors: Tensor, values: Tensor, chosen: Tensor) -> Tensor:
        return among(self.sensor, self.value, sensors, values, chosen)

    def only(self, kept: Tensor) -> "UsedReadings":
        return replace(self, value=self.value.where(kept, torch.nan))


@dataclass(frozen=True)
class Influence:
    """What W doubtful readings have done to the hidden state.

    Attributes:
        readings: Those readings. A place whose value is NaN is vacant.
        gain: Gᵀ, `[..., W, D]`.
        residual: u, `[..., W]`.
        precision: Ω, `[..., W, W]`.
        limit: The z-score above which the later readings contradict each, `[..., W]`.
    """

    readings: UsedReadings
    gain: Tensor
    residual: Tensor
    precision: Tensor
    limit: Tensor

    @classmethod
    def of(
        cls,
        readings: UsedReadings,
        state: Gaussian,
        prior: Prior,
        earlier: "Influence | None",
        plausible: Tensor | None = None,
    ) -> "Influence":
        """The influence of the last step's `readings` on its posterior `state`, with the `earlier`.

        For their noise covariance R: G = PCᵀR⁻¹, u = R⁻¹(y − Cm) and Ω = R⁻¹ − R⁻¹CG.
        No reading counts as contradicted while its z-score is `plausible`.
        """
        readings = readings.at(_most_doubtful(readings.surprising * 1.0, readings))
        rows, weight = precise(rows_at(prior.basis, readings.node)), 1 / precise(readings.noise)
        weight = weight.where(~readings.value.isnan(), 0)
        weighted = kalman.observation_matrix(rows, prior, state.time) * weight[..., None]
        gain = weighted @ state.covariance
        residual = weight * (readings.departure - times(rows, kalman.field_mean(state, prior)))
        precision = torch.diag_embed(weight) - gain @ weighted.mT
        limit = _GROWTH * _z_scores(residual, precision, readings).clamp_min(_LEAST_Z_SCORE)
        limit = limit if plausible is None else limit.maximum(plausible)
        if earlier is None:
            return cls(readings, gain, residual, precision, limit)
        across = -earlier.gain @ weighted.mT
        return cls(
            map_tensors(lambda *columns: torch.cat(columns, -1), earlier.readings, readings),
            torch.cat([earlier.gain, gain], -2),
            torch.cat([earlier.residual, residual], -1),
            torch.cat(
                [torch.cat([earlier.precision, across], -1), torch.cat([across.mT, precision], -1)], -2
            ),
            torch.cat([earlier.limit, limit], -1),
        )

    def after(self, update: Update, prior: Prior, before: int, time: int) -> "Influence":
        """The influence once the filter has gone from step `before` to `time`, and made its `update`.

        With G ← AᵏG and V = L⁻¹CG: G ← G − PCᵀL⁻ᵀV, u ← u − Vᵀ·innovations and Ω ← Ω + VᵀV.
        """
        gain = kalman.advanced(self.gain, prior, time - before)
        seen = (update.rows @ kalman.to_field(gain.mT, prior.at(time)[1])).mT
        return replace(
            self,
            gain=plus_product(gain, seen, update.gain, -1),
            residual=self.residual - times(seen, update.innovations),
            precision=plus_product(self.precision, seen, seen.mT),
        )

    def retracted(self, state: Gaussian, stuck: Tensor) -> tuple[Gaussian, "Influence", Tensor]:
        """The state without the `stuck` and the contradicted readings, what is left, and which they were.

        The worst goes first, since one bad reading can hide another, or make a good one look bad.
        """
        left, gone = self, torch.zeros_like(stuck)
        while True:
            excess = _z_scores(left.residual, left.precision, left.readings) / left.limit
            excess = excess.masked_fill(stuck & (excess > 0), torch.inf)
            if not (excess > 1).any():
                return state, left, gone
            worst = torch.zeros_like(stuck).scatter(-1, excess.argmax(-1, keepdim=True), True) & (excess > 1)
            chosen = (worst * left.precision.diagonal(0, -2, -1).where(worst, 1).rsqrt())[..., None, :]
            gain, column = chosen @ left.gain, chosen @ left.precision
            z_score = times(chosen, left.residual)
            mean = state.mean - gain[..., 0, :] * z_score
            state = replace(state, mean=mean, covariance=plus_product(state.covariance, gain.mT, gain))
            left = Influence(
                left.readings.only(~worst),
                plus_product(left.gain, column.mT, gain, -1),
                left.residual - column[..., 0, :] * z_score,
                plus_product(left.precision, column.mT, column, -1),
                left.limit,
            )
            gone = gone | worst

    def recent(self, time: int) -> "Influence | None":
        """The influence of the newest readings alone, or `None` if none is still doubtful at this step."""
        readings = self.readings.only(self.readings.time > time - _STEPS_KEPT)
        vacant = readings.value.isnan()
        if vacant.all():
            return None
        if not vacant.any() and vacant.shape[-1] <= _CAPACITY:
            return self
        kept = _most_doubtful(precise(readings.time), readings)
        precision = rows_at(rows_at(self.precision, kept).mT, kept)
        residual, limit = self.residual.gather(-1, kept), self.limit.gather(-1, kept)
        return Influence(readings.at(kept), rows_at(self.gain, kept), residual, precision, limit)


@dataclass(frozen=True)
class Retractable:
    """The readings that can still be taken back.

    Attributes:
        time: The step of the posterior that they belong to.
        latest: That step's readings. Their influence is only worked out if one becomes doubtful.
        doubtful: The influence of the earlier ones that are in doubt, if there are any.
    """

    time: int
    latest: UsedReadings
    doubtful: Influence | None = None

    def influence(
        self, repeated: Tensor | None, state: Gaussian, prior: Prior, plausible: Tensor | None = None
    ) -> Influence | None:
        """The influence of the doubtful readings, and of the latest that were surprising or `repeated`."""
        doubted = self.latest.surprising if repeated is None else self.latest.surprising | repeated
        if not doubted.any():
            return self.doubtful
        return Influence.of(self.latest.only(doubted), state, prior, self.doubtful, plausible)


def among(sensor: Tensor, value: Tensor, sensors: Tensor, values: Tensor, chosen: Tensor) -> Tensor:
    """Whether each reading's `sensor` gave the same `value` in one of the `chosen` of other readings."""
    if not chosen.any():
        return torch.zeros_like(sensor, dtype=torch.bool)
    # One value for each sensor is kept, so that the cost is linear in the number of readings.
    spare = int(torch.cat([sensor, sensors], -1).max()) + 1
    table = values.new_full((*values.shape[:-1], spare + 1), torch.nan)
    table.scatter_reduce_(-1, sensors.where(chosen, spare), values.detach(), "amax", include_self=False)
    return table.gather(-1, sensor) == value


def _z_scores(residual: Tensor, precision: Tensor, readings: UsedReadings) -> Tensor:
    """|uⱼ| / √Ωⱼⱼ; or 0 in a vacant place, and where rounding has left no precision."""
    own = precision.detach().diagonal(0, -2, -1)
    return (residual.detach().abs() * own.rsqrt()).where((own > 0) & ~readings.value.isnan(), 0)


def _most_doubtful(priority: Tensor, readings: UsedReadings) -> Tensor:
    """The indices of as many readings as the fullest run has, up to the capacity, by `priority`."""
    vacant = readings.value.isnan()
    count = min(int((~vacant).sum(-1).max()), _CAPACITY)
    return priority.masked_fill(vacant, -torch.inf).argsort(dim=-1, descending=True, stable=True)[..., :count]
