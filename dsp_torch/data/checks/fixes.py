"""Dropping the rows of a log whose position or clock cannot be right."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.nodes.snapping import in_metres
from dsp_torch.data.pipeline.observations import POSITION, Observations
from dsp_torch.data.times.steps import from_unix

_NEAR_NULL_ISLAND = 300_000  # Metres. A log that comes this close may really pass through 0, 0.
_WINDOW = 7  # Its median outvotes three bad fixes in a row.
_GPS_SCATTER = 200  # Metres.
_ROAD_SPEED = 55  # Metres a second.
_REMOTE = 20_000  # Metres.
_METRES_PER_DEGREE = 111_200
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
    log = log.without(_repeated(log.rows), "given twice")
    return log.without(_jumps(log), "after a far jump")


def _repeated(rows: pd.DataFrame) -> np.ndarray:
    """Comparing whole rows is slow, so it is done only where a digest of them comes twice."""
    digest = np.zeros(len(rows), np.uint64)
    for name in ("time", *POSITION, *rows.columns.intersection(["variable"])):
        column = rows[name].to_numpy()
        if column.dtype.kind in "Mif" and column.itemsize == 8:
            digest = digest * np.uint64(0x9E3779B97F4A7C15) + column.view(np.uint64)
    ordered = np.sort(digest)
    twice = pd.Series(digest).isin(ordered[1:][ordered[1:] == ordered[:-1]]).to_numpy(copy=True)
    twice[twice] = rows[twice].drop(columns="file", errors="ignore").duplicated()
    return twice


def _unplaced(log: Observations) -> np.ndarray:
    x, y = (log.rows[name].to_numpy(float) for name in POSITION)
    absent = ~(np.isfinite(x) & np.isfinite(y))
    beyond = log.geographic & ~absent & ((x > 360) | (x < -360) | (y > 90) | (y < -90))
    if beyond.sum() > (~absent).sum() / 2:
        east, north = x[beyond.argmax()], y[beyond.argmax()]
        raise ValueError(
            f"row {log.rows.index[beyond.argmax()]} has longitude {east:g} and latitude {north:g}, which are "
            "not degrees; if they are swapped or in metres, say so with --columns "
            "longitude=NAME latitude=NAME or --columns x=NAME y=NAME. Degrees and minutes run together, "
            "as in NMEA, are read only beside columns of N or S and E or W"
        )
    return absent | beyond


def _at_zero(log: Observations) -> np.ndarray:
    zero = np.logical_and(*(log.rows[name].to_numpy() == 0 for name in POSITION))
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
    rows, jumps = log.rows, np.zeros(len(log.rows), bool)
    time, east, north = (rows[name].to_numpy() for name in ("time", *POSITION))
    by = [name for name in ("file", "vehicle", "variable") if name in rows]
    for index in (
        rows.groupby(by, dropna=False, observed=True).indices.values() if by else [np.arange(len(rows))]
    ):
        index = index[time[index].argsort(kind="stable")]
        moments, points = time[index], np.column_stack([east[index], north[index]])
        # Rows that share their times and name no vehicle are not one track.
        if time.dtype.kind == "M" and (
            "vehicle" in rows or (moments[1:] == moments[:-1]).sum() < 0.01 * len(index)
        ):
            seconds = (moments - moments[0]) / np.timedelta64(1, "s")
            # No hop is longer than this, so most tracks are cleared without a running median.
            hops = np.hypot(*np.diff(points, axis=0).T) * (_METRES_PER_DEGREE if log.geographic else 1)
            if (hops > _ROAD_SPEED * np.diff(seconds)).any():
                jumps[index] = _off_track(in_metres(points, log.geographic), seconds)
        else:
            visits = rows.iloc[index].groupby(POSITION)["value"].transform("size").to_numpy()
            jumps[index] = _remote(in_metres(points, log.geographic)) & (visits <= _FEW_ROWS)
    return jumps


def _off_track(space: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Fixes that stray from the running median and could be neither reached nor left in the time."""
    gaps = np.diff(seconds)
    if len(space) < _WINDOW or not gaps.any():
        return np.zeros(len(space), bool)
    tick = np.median(gaps[gaps > 0])
    hops = np.linalg.norm(np.diff(space, axis=0), axis=1)
    fastest = max(_ROAD_SPEED, 3 * np.median(hops / np.maximum(gaps, tick)))
    if (hops <= fastest * gaps).all():  # Then every fix can be reached from every other.
        return np.zeros(len(space), bool)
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
