"""Learns the sensors' gains and offsets while the filter runs, by Friedland's two-stage method."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import precise
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.readings import Readings
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.kalman import Gaussian
from dsp_torch.statespace.inference.retraction import UsedReadings
from dsp_torch.statespace.inference.sensor_errors import SensorErrors


def with_sensor_errors(belief: KalmanBelief, readings: Readings, reference: tuple[int, ...]) -> KalmanBelief:
    """The belief ready to learn the errors of a single run's sensors, from the first step that names them."""
    named = readings.identified and readings.sensor is not None and readings.nodes.ndim == 1
    if belief.sensor_errors is not None or not named or belief.sensed or belief.knows_nothing:
        return belief
    estimate, std = (x.detach().view(-1, belief.prior.variables) for x in (belief.estimate, belief.std))
    spread = (estimate.var(0, correction=0) + std.square().mean(0)).sqrt()
    errors = SensorErrors.initial(estimate.mean(0), spread, readings.nodes.new_tensor(reference))
    return replace(belief, sensor_errors=errors)


def updated_sensor_errors(
    belief: KalmanBelief,
    errors: SensorErrors,
    columns: Tensor,
    used: UsedReadings,
    state: Gaussian,
    steps: int,
    scale: Tensor,
) -> tuple[SensorErrors, Gaussian]:
    """The errors after one update, and the `state` as if all readings had been corrected for them.

    The filter is also run on the `columns` X. For its posterior covariance P, the readings' noise R and
    r = X − CG: G ← G + PCᵀR⁻¹r, and XᵀS⁻¹X gains rᵀR⁻¹(X − CG). A change Δθ moves the mean by −GΔθ.
    The evidence is divided by the variance `scale`.
    """
    prior = belief.prior
    with torch.no_grad():
        rows, weight = (
            precise(prior.rows_at(used.node)),
            (1 / precise(used.noise)).where(~used.value.isnan(), 0),
        )
        matrix, columns = kalman.observation_matrix(rows, prior, state.time), columns * (weight > 0)[:, None]
        if errors.sensitivity is None:
            sensitivity = columns.new_zeros(len(state.mean), columns.shape[1])
        else:
            sensitivity = kalman.advanced(errors.sensitivity.T, prior, steps).T
        before = (columns - matrix @ sensitivity) * weight[:, None]
        sensitivity = sensitivity + state.covariance @ (matrix.T @ before)
        before = before / scale
        gram = before.T @ (columns - matrix @ sensitivity)
        moment = before.T @ (used.departure - rows @ kalman.field_mean(state, prior))
        after = replace(
            errors.after(columns, (gram + gram.T) / 2, moment, True), sensitivity=sensitivity
        ).solved()
    return after, replace(state, mean=state.mean - sensitivity @ (after.weights - errors.weights))
