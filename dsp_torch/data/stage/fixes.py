"""Dropping the rows of a log whose position or clock cannot be right."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.stage.observations import POSITION, Observations
from dsp_torch.data.stage.places import in_metres
from dsp_torch.data.stage.steps import from_unix

_NEAR_NULL_ISLAND = 300_000  # Metres. A log that comes this close may really pass through 0, 0.
_WINDOW = 7  # Its median outvotes three bad fixes in a row.
_GPS_SCATTER = 200  # Metres.
_ROAD_SPEED = 55  # Metres a second.
_REMOTE = 20_000  # Metres.
_FEW_ROWS = 3
_YEAR = np.timedelta64(365, "D")


def drop_bad_fixes(log: Observations) -> Observations:
    """Leave out, and count, rows with no position, at 0, 0, with an unset clock, or far off their track."""
    log = log.without(_unplaced(log), "with no position")
    log = log.without(_at_zero(log), "at 0, 0")
    if "time" not in log.rows:
        return log
    log = replace(log, rows=log.rows.assign(time=from_unix(log.rows["time"].to_numpy())))
    log = log.without(_unset_clock(log.rows["time"]), "dated years from the rest")
    log = log.without(log.rows.drop(columns="file", errors="ignore").duplicated(), "given twice")
    return log.without(_jumps(log), "after a far jump")


def _unplaced(log: Observations) -> np.ndarray:
    points = log.points
    absent = ~np.isfinite(points).all(axis=1)
    beyond = log.geographic & ~absent & (np.abs(points) > [360, 90]).any(axis=1)
    if beyond.sum() > (~absent).sum() / 2:
        east, north = points[beyond.argmax()]
        raise ValueError(
            f"row {log.rows.index[beyond.argmax()]} has longitude {east:g} and latitude {north:g}, which are "
            "not degrees; if they are swapped or in metres, say so with --columns "
            "longitude=NAME latitude=NAME or --columns x=NAME y=NAME"
        )
    return absent | beyond


def _at_zero(log: Observations) -> np.ndarray:
    zero = (log.points == 0).all(axis=1)
    if not zero.any() or zero.all():
        return zero & log.geographic
    space = in_metres(log.points, log.geographic)
    nearest = np.linalg.norm(space[~zero] - space[zero.argmax()], axis=1).min()
    near = _NEAR_NULL_ISLAND if log.geographic else np.ptp(space[~zero], axis=0).max() or np.inf
    return zero & (nearest > near)


def _unset_clock(time: pd.Series) -> np.ndarray:
    """A receiver without a fix writes 1970 or 1980."""
    if time.dtype.kind != "M":
        return np.zeros(len(time), bool)
    first, last = time.quantile(0.05, "higher"), time.quantile(0.95, "lower")
    margin = 10 * max((last - first) / _YEAR, 0.5)
    return (((first - time) / _YEAR > margin) | ((time - last) / _YEAR > margin)).to_numpy()


def _jumps(log: Observations) -> np.ndarray:
    rows, space = log.rows.reset_index(drop=True), in_metres(log.points, log.geographic)
    jumps = np.zeros(len(rows), bool)
    by = [name for name in ("file", "vehicle") if name in rows]
    for _, track in rows.groupby(by, dropna=False) if by else [(None, rows)]:
        track = track.sort_values("time", kind="stable")
        time, index = track["time"], track.index.to_numpy()
        # Rows that share their times and name no vehicle are not one track.
        if time.dtype.kind == "M" and ("vehicle" in track or time.duplicated().mean() < 0.01):
            jumps[index] = _off_track(space[index], (time - time.iloc[0]).dt.total_seconds().to_numpy())
        else:
            visits = track.groupby(POSITION)["value"].transform("size").to_numpy()
            jumps[index] = _remote(space[index]) & (visits <= _FEW_ROWS)
    return jumps


def _off_track(space: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Fixes that stray from the running median and could be neither reached nor left in the time."""
    gaps = np.diff(seconds)
    if len(space) < _WINDOW or not gaps.any():
        return np.zeros(len(space), bool)
    tick = np.median(gaps[gaps > 0])
    speeds = np.linalg.norm(np.diff(space, axis=0), axis=1) / np.maximum(gaps, tick)
    fastest = max(_ROAD_SPEED, 3 * np.median(speeds))
    middle = pd.DataFrame(space).rolling(_WINDOW, center=True, min_periods=1).median().to_numpy()
    strays = np.linalg.norm(space - middle, axis=1) > _GPS_SCATTER
    sound = pd.DataFrame(np.column_stack([space, seconds])[~strays], np.flatnonzero(~strays))
    for side in ("ffill", "bfill"):
        other = sound.reindex(range(len(space)), method=side).to_numpy()
        reach = _GPS_SCATTER + fastest * np.maximum(np.abs(seconds - other[:, -1]), tick)
        strays &= ~(np.linalg.norm(space - other[:, :-1], axis=1) <= reach)
    return strays & (len(sound) > len(space) / 2)


def _remote(space: np.ndarray) -> np.ndarray:
    radius = np.linalg.norm(space - np.median(space, axis=0), axis=1)
    return radius > max(_REMOTE, 10 * np.quantile(radius, 0.9))
