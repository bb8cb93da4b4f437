"""Columns that qualify a table's readings: their vertical level and their quality flags."""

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
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.table import Table

_LEVEL = re.compile(
    r"(sample|sampling|measurement|sensor|ctd|pressure)?(depth|deph|altitude|height|level|p?lev)"
    r"(m|cm|km|ft|hpa|meters|metres)?"
)
_FLAG = re.compile(r"(?i)(^|[\W_])q[ac]|qc$|flags?($|[\W_])|qartod|^quality$|quality.?(code|control|level)")
_STATUS = re.compile("status|valid|quality")
_FAILED = re.compile(r"(?i)fail|bad|suspect|invalid|reject|questionable|error")
_MOST_FLAGS = 12


def qualify(
    rows: pd.DataFrame, table: Table, value: int, used: list[int | None], select: Mapping[str, Any] | None
) -> None:
    """Give `rows` any `level`, and warn of quality flags. Columns `used` or in `select` are settled."""
    keys, used = table.keys, [*used, *match_ids(list(select or ()), table.header)]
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
