"""Each sensor's gain and offset, from where its readings disagree with the others'.

A reading y is corrected to y − Aθ, where A holds a constant and y itself for its own sensor. As y is noisy,
θ is found with instrumental variables Z, which hold a forecast of y in its place: ZᵀS⁻¹(y − Aθ) = 0, for
the readings' covariance S. So a sensor is judged only by what other readings say of the same field.

Readings cannot tell the field's level and scale from an error that all sensors share. Those are pinned by
giving the reference sensors, or else the fleet without its outliers, a mean gain of 1 and offset of 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, on_device, precise
from dsp_torch._tree import padded
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.warp import Warp

_MOST_INSTRUMENTS = 128  # Sensors × variables.
# Priors on the offset, in standard deviations of the field, and on the gain.
_PRIORS = ((0.1, 0.1), (0.03, 0.03), (0.3, 0.03), (0.05, 0.2), (0.3, 0.2), (1.0, 0.3), (3.0, 0.3))
_LEAST_EVIDENCE = 8.0  # The log Bayes factor below which the sensors count as sound.
_LEAST_READINGS = 30  # Until then the model's own variances are too uncertain to judge by.
_OUTLYING = 3.0  # In median absolute deviations.
_MEMORY = 20_000  # In readings, so that a sensor may drift.


class Calibration(NamedTuple):
    """Each of S sensors reads gain · field + offset. With several variables, all but `sensor` are `[S, V]`.

    Attributes:
        sensor: The sensors' ids, in ascending order.
        gain: `[S]`. It is exactly 1, and the offset 0, until the sensors clearly disagree.
        offset: In the field's units.
        gain_std: The standard deviation of the gain.
        offset_std: That of the offset.
    """

    sensor: np.ndarray
    gain: Tensor
    offset: Tensor
    gain_std: Tensor
    offset_std: Tensor


@dataclass(frozen=True)
class SensorErrors:
    """The evidence on a single run's I = S·V instruments, and what follows from it.

    Attributes:
        sensor: The numbers of the sensors met so far, `[S]`.
        reference: The numbers of those that are known to be true.
        centre: The level c of each variable, `[V]`.
        spread: Its standard deviation s.
        count: Each instrument's number of readings, `[I]`.
        gram: XᵀS⁻¹X, where X has the columns s, forecast − c and y − c for each instrument, `[3I, 3I]`.
        moment: XᵀS⁻¹ times the uncorrected readings' departures, `[3I]`.
        correction: θ, `[I, 2]`.
        covariance: Each instrument's own posterior covariance of θ, `[I, 2, 2]`.
        shared_variance: That of the level, where just two sensors disagree, `[V, 2]`.
        sensitivity: What a running filter's hidden state has taken from each column of X, `[D, 3I]`.
    """

    sensor: Tensor
    reference: Tensor
    centre: Tensor
    spread: Tensor
    count: Tensor
    gram: Tensor
    moment: Tensor
    correction: Tensor
    covariance: Tensor
    shared_variance: Tensor
    sensitivity: Tensor | None = None

    @classmethod
    def initial(cls, centre: Tensor, spread: Tensor, reference: Tensor) -> "SensorErrors":
        zeros = precise(centre).new_zeros
        evidence = zeros(0), zeros(0, 0), zeros(0), zeros(0, 2), zeros(0, 2, 2), zeros(len(centre), 2)
        return cls(reference[:0], reference, precise(centre), precise(spread), *evidence)

    def including(self, sensor: Tensor) -> "SensorErrors":
        """The errors with an entry for each new one of these sensors, up to the capacity."""
        new = sensor[(sensor >= 0) & ~torch.isin(sensor, self.sensor)]
        if not len(new):
            return self
        known = torch.cat([self.sensor, new.unique()])[: _MOST_INSTRUMENTS // len(self.centre)]
        size = len(known) * len(self.centre)
        return replace(
            self,
            sensor=known,
            count=padded(self.count, [size]),
            gram=padded(self.gram, [3 * size, 3 * size]),
            moment=padded(self.moment, [3 * size]),
            correction=padded(self.correction, [size, 2]),
            covariance=padded(self.covariance, [size, 2, 2]),
            sensitivity=None if self.sensitivity is None else padded(self.sensitivity, [3 * size]),
        )

    def corrected(self, log: Measurements) -> Measurements:
        """The readings corrected for their sensors' gains and offsets."""
        if log.sensor is None or not self.correction.any():
            return log
        instrument, known = self._instruments(log)
        offset, gain = (self.correction[instrument] * known[:, None]).to(log.value).T
        centre, spread = (x[log.node % len(x)].to(log.value) for x in (self.centre, self.spread))
        value, absent = log.value.nan_to_num(), log.value.isnan()
        value = value - offset * spread - gain * (value - centre)
        return replace(log, value=value.masked_fill(absent, torch.nan))

    def columns(self, log: Measurements, forecast: Tensor, warp: Warp | None) -> Tensor:
        """X `[M, 3I]` on the model's scale, for uncorrected readings and their `forecast`."""
        (instrument, known), variable = self._instruments(log), log.node % len(self.centre)
        centre, value = self.centre[variable], log.value.detach()
        own = torch.stack([self.spread[variable], forecast - centre, value - centre], 1)
        if warp is not None:
            own = own * warp.at(log.node).slope(forecast)[:, None]
        own = own.where((known & ~value.isnan())[:, None], 0)
        table = own.new_zeros(len(log), len(self.count), 3)
        return table.scatter_(1, instrument[:, None, None].expand(-1, 1, 3), own[:, None]).flatten(1)

    def after(self, columns: Tensor, gram: Tensor, moment: Tensor, forgets: bool = False) -> "SensorErrors":
        """With the evidence of more readings, whose `moment` is that of their corrected values."""
        count = (columns[:, ::3] != 0).sum(0)
        kept = (1 - 1 / _MEMORY) ** int(count.sum()) if forgets else 1
        return replace(
            self,
            count=self.count + count,
            gram=kept * self.gram + gram,
            moment=kept * self.moment + moment + gram @ self.weights,
        )

    @property
    def weights(self) -> Tensor:
        """θ as coefficients of the columns of X, `[3I]`."""
        offset, gain = self.correction.T
        return torch.stack([offset, torch.zeros_like(gain), gain], 1).flatten()

    def without_evidence(self) -> "SensorErrors":
        return replace(self, count=0 * self.count, gram=0 * self.gram, moment=0 * self.moment)

    def solved(self) -> "SensorErrors":
        """With θ at its posterior mean under the likeliest prior, or at 0 if the sensors seem sound."""
        size, variables = len(self.count), len(self.centre)
        if not size:
            return self
        gram, moment = self.gram.view(size, 3, size, 3), self.moment.view(size, 3)
        among, across = (gram[:, :2][..., kinds].reshape(2 * size, -1) for kinds in ([0, 1], [0, 2]))
        root = torch.linalg.cholesky_ex(among + (1e-6 * among.diagonal() + 1e-6).diag())[0]
        both = torch.cat([across, moment[:, :2].reshape(-1, 1)], 1)
        both = torch.linalg.solve_triangular(root, both, upper=False).nan_to_num()

        active = (self.count > 0).view(-1, variables)
        shapes = self._centring(active) * root.new_tensor(_PRIORS).repeat(1, size)[:, None]
        design = both[:, :-1] @ shapes
        roots = torch.linalg.cholesky(design.mT @ design + identity_like(design))
        scores = torch.linalg.solve_triangular(roots, design.mT @ both[:, -1:], upper=False)
        evidence = scores.square().sum((1, 2)) / 2 - roots.diagonal(0, 1, 2).log().sum(1)
        disagree = bool(evidence.max() > _LEAST_EVIDENCE and self.count.sum() >= _LEAST_READINGS)
        best = int(evidence.argmax()) if disagree else 0
        factor = torch.linalg.solve_triangular(roots[best], shapes[best].T, upper=False).T
        correction = (factor @ scores[best] * disagree).view(-1, variables, 2)

        correction, members, shared = self._pinned(correction, active)
        factor = (self._centring(active, members) @ factor).view(size, 2, -1)
        return replace(
            self, correction=correction.flatten(0, 1), covariance=factor @ factor.mT, shared_variance=shared
        )

    def level_variance(self, field: Tensor) -> Tensor:
        """The variance `[..., N·V]` that the unknown common error leaves in an estimate of the `field`."""
        centre, spread, offset, gain = (
            x.to(field) for x in (self.centre, self.spread, *self.shared_variance.T)
        )
        field = field.detach().unflatten(-1, (-1, len(centre)))
        return (offset * spread**2 + gain * (field - centre) ** 2).flatten(-2)

    def calibration(self, like: Tensor) -> Calibration:
        """gain = 1 / (1 − θ₁) and offset = gain · (θ₀s − θ₁c), with deviations by the delta method."""
        order, variables = self.sensor.argsort(), len(self.centre)
        shift, slope = self.correction.view(-1, variables, 2)[order].unbind(-1)
        covariance, gain = self.covariance.view(-1, variables, 2, 2)[order], 1 / (1 - slope)
        offset = gain * (shift * self.spread - slope * self.centre)
        gradient = gain[..., None] * torch.stack(
            torch.broadcast_tensors(self.spread, offset - self.centre), -1
        )
        offset_variance = torch.einsum("...i,...ij,...j", gradient, covariance, gradient)
        stds = gain**2 * covariance[..., 1, 1].sqrt(), offset_variance.clamp_min(0).sqrt()
        return Calibration(self.sensor[order].cpu().numpy(), *(x.to(like) for x in (gain, offset, *stds)))

    def _instruments(self, log: Measurements) -> tuple[Tensor, Tensor]:
        """Each reading's instrument, and whether that is a known one."""
        assert log.sensor is not None
        ordered, order = self.sensor.sort()
        slot = torch.searchsorted(ordered, log.sensor.contiguous()).clamp_max(len(order) - 1)
        return order[slot] * len(self.centre) + log.node % len(self.centre), ordered[slot] == log.sensor

    def _centring(self, active: Tensor, members: Tensor | None = None) -> Tensor:
        """The matrix `[2I, 2I]` that takes the `members`' mean from the θ of all `active` instruments."""
        members = active if members is None else members
        share = (members / members.sum(0).clamp_min(1)).flatten().to(self.gram)
        variable = torch.arange(len(share), device=share.device) % len(self.centre)
        each = (identity_like(share) - (variable[:, None] == variable) * share) * active.flatten()[:, None]
        return torch.kron(each, identity_like(self.correction))

    def _pinned(self, correction: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """θ `[S, V, 2]` relative to the pinning sensors, which those are, and their mean's variance."""
        theta, members = correction.cpu().numpy().copy(), active.cpu().numpy().copy()
        is_reference = torch.isin(self.sensor, self.reference).cpu().numpy()
        shared = np.zeros(theta.shape[1:])
        for variable, read in enumerate(active.cpu().numpy().T):
            if not read.any():
                continue
            gain = 1 / (1 - theta[read, variable, 1].clip(-2, 2 / 3))
            errors = np.stack([gain * theta[read, variable, 0], gain], 1)
            if (pins := is_reference[read]).any():
                members[read, variable] = pins
            else:
                apart = np.abs(errors - np.median(errors, 0)).sum(1)
                members[read, variable] = pins = apart <= _OUTLYING * np.median(apart)
                if len(errors) == 2:  # Either may be the true one.
                    shared[variable] = errors.var(0)
            offset, scale = errors[pins].mean(0)
            theta[read, variable] = np.stack([errors[:, 0] / gain * scale - offset, 1 - scale / gain], 1)
        return (
            on_device(theta, correction),
            torch.from_numpy(members).to(active),
            on_device(shared, correction),
        )
