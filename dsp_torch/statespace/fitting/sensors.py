"""The evidence on the sensors' gains and offsets in a log."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import precise
from dsp_torch.statespace.fitting.calibration import noise_variances
from dsp_torch.statespace.fitting.sparse_history import SparseHistory
from dsp_torch.statespace.inference.sensor_errors import SensorErrors
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.process import FieldProcess

_GROUP = 1024  # Readings whose covariance is taken together.


def no_errors(log: Measurements, variables: int, reference: tuple[int, ...]) -> SensorErrors | None:
    """A gain of 1 and an offset of 0 for each sensor of a log, or `None` if it names none."""
    if log.sensor is None or not (log.sensor >= 0).any():
        return None
    each = [precise(log.value[log.node % variables == variable]) for variable in range(variables)]
    centre, spread = (torch.stack([f(x) for x in each]).nan_to_num() for f in (torch.mean, _spread))
    return SensorErrors.initial(centre, spread, log.node.new_tensor(reference)).including(log.sensor)


def estimated_errors(
    process: FieldProcess, source: SparseHistory, frequency: float, errors: SensorErrors, groups: int
) -> SensorErrors:
    """The errors given up to that many `groups` of consecutive readings, which count as independent.

    The `source` has been corrected by `errors`. A reading's forecast is that from all the others.
    """
    errors, raw = errors.without_evidence(), source.raw
    parts = torch.arange(len(raw), device=raw.node.device).tensor_split(-(-len(raw) // _GROUP))
    for index in np.unique(np.linspace(0, len(parts) - 1, groups).round().astype(int)):
        episode, log = source.episode(frequency, parts[index]), raw[parts[index]]
        setting, points = episode.setting, episode.readings
        covariance = precise(process.covariance(points, points, setting))
        covariance.diagonal().mul_(1 + 1e-5).add_(noise_variances(process, episode))
        precision = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance)[0])
        departures = precise(episode.values - process.mean(points, setting))
        weighted = precision @ departures
        forecast = setting.level + setting.unit * (
            episode.values - _held_out_errors(log, precision, weighted, setting.variables)
        )
        if source.warp is not None:
            forecast = source.warp.at(log.node).inverse(forecast)
        columns = errors.columns(log, forecast, source.warp) / setting.unit
        scale = (weighted @ departures / len(log)).clamp_min(0.1)  # The process may not be calibrated yet.
        if (scale + weighted.sum()).isfinite():
            errors = errors.after(
                columns, columns.T @ precision @ columns / scale, columns.T @ weighted / scale
            )
    return errors.solved()


def _held_out_errors(log: Measurements, precision: Tensor, weighted: Tensor, variables: int) -> Tensor:
    """Each reading's error given the others. Variables that were read together may share their noise."""
    if variables == 1 or log.sensor is None:
        return weighted / precision.diagonal()
    keys = torch.stack([log.time, log.node // variables, log.sensor])
    return torch.linalg.solve_ex(precision * (keys[:, :, None] == keys[:, None]).all(0), weighted)[0]


def _spread(values: Tensor) -> Tensor:
    return (values - values.mean()).square().mean().sqrt().maximum(1e-3 * values.abs().mean())
