"""The last stage of every reader: the rules that hold for a field whatever its format."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.limits import check_values
from dsp_torch.data.stage.fills import Missing, without_fills
from dsp_torch.data.stage.spacing import all_times, spacing
from dsp_torch.data.stage.spread import merge_repeats, resample
from dsp_torch.data.stage.steps import from_unix, parse_every, spelled
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted

# Past both of these, a hole is more likely a mistyped date than an outage.
_MOST_STEPS_PER_SNAPSHOT, _MOST_STEPS = 20, 10_000


def finished(field: Field, *, every: Any = None, missing: Missing = ()) -> Field:
    """The field with gaps for its fill values and absent steps, and a note of the length of a step.

    Args:
        field: As a reader made it. If `field.every` is set, its times have been cut already.
        every: The length of a step, as for `read_field`. Snapshots in one step are averaged.
        missing: Numbers that mark a gap.
    """
    if (x := without_fills(field.x, missing, field.name)) is not field.x:
        field = replace(field, x=x)
    if field.every is not None:
        return field
    if every is not None:
        return resample(field, parse_every(every))
    time = None if field.time is None else as_moments(field.time)
    if time is None or time.dtype.kind == "m" or len(time) < 2 or np.isnan(time).any():
        return field
    if (time[1:] > time[:-1]).all():
        return _on_even_steps(field, time)
    # Numbers that come round again may be hours of the day.
    return finished(merge_repeats(field)) if time.dtype.kind == "M" else field


def _on_even_steps(field: Field, time: np.ndarray) -> Field:
    if _is_packed_date(time):
        return field
    found = spacing(time)
    if found is None or found.step[-1] >= max(_MOST_STEPS, _MOST_STEPS_PER_SNAPSHOT * len(time)):
        return _uneven(field, time)
    count = int(found.step[-1]) + 1
    note = f"steps of {spelled(found.every)}"
    if count == len(time):
        return _noted(field, note) if field.notes else replace(field, evident=(*field.evident, note))
    if _take_turns(field.x, found.step):
        return _uneven(field, time)
    check_values(count, field.graph.num_nodes, "give a longer --every, or a --period")
    x = np.full((count, field.graph.num_nodes), np.nan, field.x.dtype)
    x[found.step] = field.x
    note += f", with gaps for {counted(count - len(time), 'absent step')}"
    return _noted(replace(field, x=x, time=all_times(time, found)), note)


def _is_packed_date(time: np.ndarray) -> bool:
    """Whether numbers such as 202412 or 20241231 may be dates, which skip nothing at the end of a year."""
    if time.dtype.kind == "M" or (time % 1).any():
        return False
    return any(
        time[0] >= 1800 * year
        and time[-1] < 2200 * year
        and ((time % year > 0) & (time % year <= most)).all()
        for year, most in ((100, 53), (1000, 366), (10_000, 1231))
    )


def _take_turns(x: np.ndarray, step: np.ndarray) -> bool:
    """Whether no node is read at two steps running, so that the short gaps are only between clocks."""
    seen = ~np.isnan(x)
    return x.shape[1] > 1 and not (seen[1:] & seen[:-1])[np.diff(step) == 1].any()


def _uneven(field: Field, time: np.ndarray) -> Field:
    gaps = np.diff(from_unix(time))
    apart = f"{spelled(gaps.min())} to {spelled(gaps.max())} apart"
    warnings.warn(
        f"{field.name}: the times are uneven ({apart}), yet each counts as one step; "
        "give --every to average them over even steps",
        stacklevel=4,
    )
    return _noted(field, f"uneven times, {apart} (even them with --every)")


def _noted(field: Field, note: str) -> Field:
    return field if note in field.notes else replace(field, notes=(*field.notes, note))
