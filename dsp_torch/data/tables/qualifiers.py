"""Columns that qualify a table's readings: their vertical level, their quality flags and their kind."""

import re
import shlex
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.pipeline.observations import POSITION
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.table import Table

_LEVEL = re.compile(
    r"(sample|sampling|measurement|sensor|ctd|pressure)?(depth|deph|altitude|height|level|p?lev)"
    r"(m|cm|km|ft|hpa|meters|metres)?"
)
_FLAG = re.compile(
    r"(?i)(^|[\W_])q[ac]|qc$|flags?($|[\W_])|qartod|^(quality|valid(ity)?)$|quality.?(code|control|level)"
)
_STATUS = re.compile("status|valid|quality")
_FAILED = re.compile(r"(?i)fail|bad|suspect|invalid|reject|questionable|error")
_MOST_FLAGS = 12
_MOST_JUDGED, _FEWEST_JUDGED = 100_000, 20  # Rows.


def qualify(
    rows: pd.DataFrame, table: Table, value: int, used: list[int | None], select: Mapping[str, Any] | None
) -> None:
    """Give `rows` any `level`, and warn of quality flags. Columns `used` or in `select` are settled."""
    keys, used = table.keys, [*used, *match_ids(list(select or ()), table.header)]
    others = []
    for column, name in enumerate(table.header):
        key = keys[column]
        if column == value or column in used:
            continue
        if "level" not in rows and (_LEVEL.fullmatch(key) or re.search("(?i)d(eci)?bar", name)):
            with suppress(ValueError):  # Words, such as the level of a warning.
                rows["level"] = parse_measurements(table, [column])[:, 0]
                rows.attrs["level"] = name
        elif (is_flag := bool(_FLAG.search(name))) or _STATUS.search(key):
            words = {headings.key(word) for word in re.split(r"[\W_]", name)}
            owners = [k for k in keys if k and k != key and (k in words or (k[1:] and key.startswith(k)))]
            if not owners or max(owners, key=len) == keys[value]:
                _warn_of_flags(name, table.labels(column)[~np.isnan(rows["value"].to_numpy())], is_flag)
        else:
            others.append(column)
    _warn_of_kinds(rows.iloc[:_MOST_JUDGED], table.take(slice(_MOST_JUDGED)), others)


def _warn_of_kinds(rows: pd.DataFrame, table: Table, columns: list[int]) -> None:
    """Warn of a column, such as min and max, that tells apart the readings of one time and place."""
    by = list(rows.columns.intersection(["time", "node", *POSITION]))
    if not columns or (twice := rows.duplicated(by, keep=False).to_numpy()).sum() < _FEWEST_JUDGED:
        return
    values = rows["value"][twice]
    deviations = values - rows[twice].groupby(by, dropna=False)["value"].transform("mean")
    for column in columns:
        codes, entries = table.take(twice).coded(column)
        if 1 < len(entries) <= min(_MOST_FLAGS, len(codes) // 5):
            # Two instruments of one kind differ far less than the field varies.
            means = deviations.groupby(codes).mean()
            if means.max() - means.min() > values.groupby(codes).std().min() / 2:
                name = table.header[column]
                warnings.warn(
                    f"column {name!r} splits readings of one time and place into {listed(entries)}, which "
                    f"differ; keep one kind, as with --select {shlex.quote(f'{name}={entries[0]}')}",
                    stacklevel=2,
                )
                return


def _warn_of_flags(name: str, flags: pd.Categorical, is_flag: bool) -> None:
    counts = flags.value_counts().sort_values(ascending=False, kind="stable")
    entries = list(counts.index[counts > 0])
    good = [entry for entry in entries if not _FAILED.search(entry)]
    if good == entries:  # What a code means differs between sources.
        if not (is_flag and 1 < len(entries) <= _MOST_FLAGS):
            return
        good = [""] if "" in entries else entries[:1]
    words = " ".join(shlex.quote(f"{name}={entry}") for entry in good[:_MOST_FLAGS])
    advice = f"; keep only the good ones, as with --select {words}" if good else ""
    warnings.warn(
        f"column {name!r} flags the readings as {listed(entries)}, and all are used{advice}", stacklevel=2
    )
