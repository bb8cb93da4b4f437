"""Choosing rows by the entries of their columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.text import headings


def selected(labels: pd.DataFrame, select: Mapping[str, Any]) -> np.ndarray:
    """Which rows hold, in each column that `select` names, its entry or one of its list of entries."""
    kept = np.ones(len(labels), bool)
    for name, wanted in select.items():
        codes, entries = pd.factorize(labels.iloc[:, headings.named("--select", name, list(labels))])
        wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        found = match_ids(wanted, entries.to_numpy())
        if (found < 0).all():
            raise ValueError(f"--select: column {name!r} has no {listed(wanted)}, only {listed(entries)}")
        kept &= np.isin(codes, found[found >= 0])
    if not kept.any():
        raise ValueError(f"--select: no row has all of {dict(select)}")
    return kept


def check_one_quantity(labels: pd.DataFrame) -> None:
    """Refuse rows that say themselves that they measure different things."""
    for name, column in labels.items():
        if len(entries := column[column != ""].unique()) > 1:
            raise ValueError(
                f"column {name!r} separates the quantities {listed(entries)}; "
                f'choose one, as in --select "{name}={entries[0]}"'
            )
