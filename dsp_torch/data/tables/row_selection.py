"""Choosing rows by the entries of their columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.ranges import parse_range
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.table import Table


def selected(labels: pd.DataFrame, select: Mapping[str, Any]) -> np.ndarray:
    """Which rows hold, in each column that `select` names, its entry or one of its list of entries.

    An entry may be a range of numbers.
    """
    kept = np.ones(len(labels), bool)
    for name, wanted in select.items():
        column = labels.iloc[:, headings.named("--select", name, list(labels))]
        if ranges := _ranges(wanted):
            numbers = pd.to_numeric(column, errors="coerce")
            inside = np.any([numbers.between(*ends) for ends in ranges], axis=0)
            if not inside.any():
                raise ValueError(
                    f"--select: column {name!r} has nothing in that range; "
                    f"it runs from {numbers.min():g} to {numbers.max():g}"
                )
            kept &= inside
            continue
        codes, entries = pd.factorize(column)
        wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        found = match_ids(wanted, entries.to_numpy())
        if (found < 0).all():
            raise ValueError(f"--select: column {name!r} has no {listed(wanted)}, only {listed(entries)}")
        kept &= np.isin(codes, found[found >= 0])
    if not kept.any():
        raise ValueError(f"--select: no row has all of {dict(select)}")
    return kept


def selected_rows(table: Table, select: Mapping[str, Any]) -> np.ndarray:
    """As `selected`, for a table."""
    columns = {}
    for name, wanted in select.items():
        column = headings.named("--select", name, table.header)
        columns[name] = parse_measurements(table, [column])[:, 0] if _ranges(wanted) else table.labels(column)
    return selected(pd.DataFrame(columns), select)


def _ranges(wanted: Any) -> list[tuple[float, float]]:
    entries = wanted if isinstance(wanted, list | tuple) else [wanted]
    ranges = [ends for entry in entries if (ends := parse_range(entry))]
    if 0 < len(ranges) < len(entries):
        raise ValueError(f"--select: {listed(entries)} mixes ranges and entries; write the entry 5 as 5..5")
    return ranges


def check_one_quantity(labels: pd.DataFrame) -> None:
    """Refuse rows that say themselves that they measure different things."""
    for name, column in labels.items():
        if len(entries := column[column != ""].unique()) > 1:
            raise ValueError(
                f"column {name!r} separates the quantities {listed(entries)}; "
                f'choose one, as in --select "{name}={entries[0]}"'
            )
