"""A running fleet's new readings, a step at a time."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsp_torch.data.stage.merge import averages, cut_off
from dsp_torch.data.stage.observations import Observations, for_each_variable
from dsp_torch.data.stage.steps import Every, from_unix, step_numbers, step_starts
from dsp_torch.data.wording import counted, listed

_FEWEST_TO_JUDGE = 4


class Batch(NamedTuple):
    """One step's time, if known, and its readings: rows as in `Observations`, with `node` an index."""

    time: Any
    rows: pd.DataFrame


def in_steps(readings: Observations, last: Any, every: Every | None, taken: int) -> list[Batch]:
    """Cut readings into the steps that follow the one that began at `last`, as a history's are cut.

    The first `taken` of those have had their readings. Rows that name their nodes and share one time,
    or have none, are one step as they stand.
    """
    rows = readings.rows
    if "time" not in rows:
        return [Batch(None, rows)]
    time = rows["time"].to_numpy()
    if isinstance(every, np.timedelta64):
        time = from_unix(time)
    distinct = np.unique(time)
    if len(distinct) == 1 and (every is None or "east" not in rows):
        return [Batch(distinct[0], rows)]
    if every is None:
        raise ValueError(
            f"the rows have the times {listed(distinct)}, but the state does not know how long a step is; "
            "give them one time, or start again with --every"
        )
    if isinstance(every, np.timedelta64) != (time.dtype.kind == "M"):
        kind = "dates" if isinstance(every, np.timedelta64) else "numbers"
        raise ValueError(f"the rows have times such as {time[0]}, but the state's times are {kind}")

    rows = rows.assign(step=step_numbers(time, every, last), row=rows.index).iloc[time.argsort(kind="stable")]
    if last is not None and (old := rows["step"] <= taken).any():
        due = step_starts(np.array([taken + 1]), every, last)[0]
        if old.all():
            raise ValueError(f"the readings end at {distinct[-1]}, but the next step begins at {due}")
        warnings.warn(
            f"left out {counted(int(old.sum()), 'row')} from before {due}, whose steps are already taken",
            stacklevel=2,
        )
        rows = rows[~old]
    steps = _merged(rows).groupby("step")
    starts = step_starts(np.array(list(steps.groups)), every, last)
    return [Batch(start, part) for start, (_, part) in zip(starts, steps, strict=True)]


def _merged(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each step, node, sensor and variable. Wild values stay apart, for the model to judge."""
    wild = for_each_variable(rows, lambda values: cut_off(values, _FEWEST_TO_JUDGE))
    rows = rows.assign(order=np.arange(len(rows)), wild=wild)
    keys = ("step", "node", "vehicle", "sensor", "variable", "wild")
    groups = rows.groupby([name for name in keys if name in rows], observed=True)
    rules = {"noise_std": "mean", "row": "first", "order": "last"}
    merged = groups.agg({name: rules[name] for name in rules if name in rows})
    # Ordered by last visit, so that the final row of each vehicle says where it ended up.
    return merged.assign(value=averages(groups["value"])).reset_index().sort_values("order").set_index("row")
