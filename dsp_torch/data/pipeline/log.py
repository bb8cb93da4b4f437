"""A field's readings one by one, with who took each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.pipeline.averages import averages
from dsp_torch.nn.log import Log


def merged_log(rows: pd.DataFrame, steps: int) -> Log:
    """One reading for each step, node, sensor and variable. The columns are named as in `Log`."""
    key, sizes, labels = np.zeros(len(rows), np.int64), [], {}
    for name in (name for name in ("step", "node", "sensor", "variable") if name in rows):
        if name == "sensor":
            codes, ids = pd.factorize(rows[name], use_na_sentinel=False)
            labels[name] = np.array(np.asarray(ids).tolist())
        else:
            codes = rows[name].to_numpy()
            labels[name] = np.arange(codes.max(initial=0) + 1)
        sizes.append(max(len(labels[name]), 1))
        key *= sizes[-1]
        key += codes
    groups = rows.groupby(key)  # One whole number is much quicker to group by than four columns.
    value = averages(groups["value"])
    index = np.unravel_index(value.index.to_numpy(), sizes)
    columns = {name: labels[name][codes] for name, codes in zip(labels, index, strict=True)}
    noise = groups["noise_std"].mean().to_numpy() if "noise_std" in rows else None
    return Log(value=value.to_numpy(), noise_std=noise, steps=steps, **columns)


def on_steps(log: Log | None, step: np.ndarray, steps: int) -> Log | None:
    """The log after each snapshot has moved to its `step`, which several may share."""
    return None if log is None else merged_log(_rows(log).assign(step=step[log.step]), steps)


def joined_log(logs: Sequence[Log | None], steps: list[np.ndarray], nodes: list[np.ndarray]) -> Log | None:
    """Several fields' logs at their new steps and nodes, unless that would leave out a field's readings."""
    parts = [
        _rows(replace(log, step=step[log.step], node=node[log.node], steps=None))
        for log, step, node in zip(logs, steps, nodes, strict=True)
        if log is not None
    ]
    if len(parts) < len(logs):
        return None
    rows = pd.concat(parts, ignore_index=True)
    if "sensor" in rows:
        rows["sensor"] = rows["sensor"].fillna("")
    return merged_log(rows, max(int(step.max()) for step in steps) + 1)


def _rows(log: Log) -> pd.DataFrame:
    names = ("step", "node", "value", "sensor", "variable", "noise_std")
    return pd.DataFrame({name: getattr(log, name) for name in names if getattr(log, name) is not None})
