"""Signs that a source was misread, whatever its format. Each warning names the cause and a way out."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dsp_torch._wording import counted
from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.times.period import in_period

_FEWEST_VALUES = 20  # Fewer may be equal, or each at a node of its own, by chance.
_LEVEL_TOLERANCE = 0.02  # Of the level: a mooring sways.
_MOST_JUDGED = 1_000_000  # Rows.


def check_field(field: Field, readings: Observations | None) -> None:
    """Warn of values that never vary or count rows, a node for every row, and a log that fills one cell."""
    for index in range(len(field.variables) or 1):
        x = field.x[..., index] if field.variables else field.x
        low, high = np.fmin.reduce(x, axis=None), np.fmax.reduce(x, axis=None)
        if low == high and ((x == low).sum() if readings is None else len(readings.rows)) >= _FEWEST_VALUES:
            named = field.variables[index] if field.variables else field.variable
            what = f"value of {named!r}" if named else "value"
            _warn(
                field.name, f"every {what} is {low:g}; if the measurement is another, name it with --variable"
            )
    if readings is None:
        return
    nodes, first = field.graph.num_nodes, readings.rows["value"].to_numpy()[:_MOST_JUDGED]
    if len(first) >= _FEWEST_VALUES and first[0] in (0, 1) and (np.diff(first) == 1).all():
        _warn(
            field.name,
            f"the values of {field.variable!r} count the rows; name the measurement with --variable",
        )
    if not readings.is_log and nodes >= _FEWEST_VALUES and len(field.x) > 2 and field.seen.sum() <= nodes:
        _warn(
            field.name,
            f"each of the {nodes:,} nodes is read once, so their ids may count rows; name the nodes with "
            "--columns node=NAME, or the vehicles of a log with --columns vehicle=NAME",
        )
    if readings.is_log and nodes == 1 and len(readings.rows) >= _FEWEST_VALUES:
        mend = "" if readings.geographic else ", or for degrees give --columns longitude=NAME latitude=NAME"
        if (np.nanmax(readings.points, axis=0) > np.nanmin(readings.points, axis=0)).any():
            _warn(field.name, f"all the positions fall in one cell; give a smaller --cell{mend}")


def check_levels(rows: pd.DataFrame, slot: np.ndarray, name: str) -> None:
    """Warn if readings that share a `slot`, a node at a step, were taken at different depths or heights."""
    if "level" not in rows:
        return
    level, heading = rows["level"].where(rows["value"].notna()), rows.attrs.get("level", "depth")
    groups = level.groupby(slot)
    spans = (groups.max() - groups.min())[groups.count() > 1]
    if spans.mean() > _LEVEL_TOLERANCE * level.abs().mean():
        low, high = level.min(), level.max()
        top = np.floor(low), np.ceil(level.quantile(0.1, "lower"))
        choice = f"{low:.15g}" if level.nunique() <= _FEWEST_VALUES else "{:g}..{:g}".format(*top)
        _warn(
            name,
            f"{heading} varies from {low:g} to {high:g} among readings of one node and step; "
            f'keep one level or a range, as in --select "{heading}={choice}"',
        )


def check_clock(rows: pd.DataFrame, period: Sequence[str | int] | None, name: str) -> None:
    """Warn if a vehicle's or a station's rows are in time order but for a few steps back."""
    if "time" not in rows or rows["time"].dtype.kind != "M" or len(rows) < _FEWEST_VALUES:
        return
    rows, by = (
        rows.iloc[:_MOST_JUDGED],
        list(rows.columns.intersection(["file", "vehicle", "node", "variable"])),
    )
    time = rows["time"]
    tracks = time.groupby([rows[key] for key in by] or np.zeros(len(rows)), observed=True, dropna=False)
    gaps = tracks.diff().to_numpy() / np.timedelta64(1, "s")
    newest_first = (gaps < 0).sum() > (gaps > 0).sum()
    gaps = -gaps if newest_first else gaps
    if not (gaps > 0).any():
        return
    back = gaps < -max(60, 2 * np.median(gaps[gaps > 0]))
    # Unnamed vehicles, or further quantities, each begin again near the start.
    start = tracks.transform("first")
    back &= ((time - start).abs() > (tracks.shift() - start).abs() / 4).to_numpy()
    kept = np.ones(len(rows), bool)
    if period is not None:
        kept = in_period(time.to_numpy(), period, name, allow_none=True)
        back &= kept | in_period(tracks.shift().to_numpy(), period, name, allow_none=True)
    # A file that is sorted by day, or not at all, goes back often.
    if 0 < back.sum() <= 2 * tracks.ngroups and (gaps < 0).sum() < len(rows) / 20:
        # Downloads that overlap repeat their rows exactly.
        back &= ~rows.duplicated(["time", "value", *by]).to_numpy()
        if back.any():
            row = back.argmax()
            _warn_of_clock(name, f"goes back by {abs(gaps[row]) / 60:.0f} min", time.iloc[row])
    elif 0 < (gaps == 0).sum() <= tracks.ngroups:
        check_repeated_times(time.to_numpy()[kept & (gaps == 0)], name)


def check_repeated_times(times: np.ndarray, name: str) -> None:
    """Warn if the `times` that come twice all lie in the small hours of a Sunday, when summer time ends."""
    when = pd.DatetimeIndex(times)
    autumn_sunday = (when.day_of_week == 6) & when.month.isin([3, 4, 10, 11])
    if len(when) and (autumn_sunday & when.hour.isin([1, 2, 3])).all():
        _warn_of_clock(name, f"repeats {counted(when.nunique(), 'time')}", when.min())


def _warn_of_clock(name: str, what: str, when: pd.Timestamp) -> None:
    _warn(
        name,
        f"the clock {what} at {when}, so readings from different times share a step; write the times in UTC "
        "or with their offset, or leave that day out with --period",
    )


def _warn(name: str, message: str) -> None:
    warnings.warn(f"{name or 'field'}: {message}", stacklevel=4)
