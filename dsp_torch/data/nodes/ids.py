"""Matching the names in one file to the node ids of another."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import listed

Names = Sequence[Any] | np.ndarray

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def protected(name: Any) -> str:
    """The name as text that a spreadsheet will not run as a formula. `match_ids` knows it again."""
    return f"'{name}" if isinstance(name, str) and name.startswith(_FORMULA_STARTS) else str(name)


def match_ids(names: Names, ids: Names) -> np.ndarray:
    """The index in `ids` of each name, or −1.

    An exact match comes first. Failing that, a name matches the only id that differs from it by what a
    spreadsheet or a typist changes: spaces, a protecting apostrophe, letter case, 7 for 007 or 7.0.
    """
    found = np.full(len(names), -1)
    spellings: tuple[Callable[[Any], str], ...] = (str, protected, _plain, _loose)
    for spell in spellings:
        unmatched = np.flatnonzero(found < 0).tolist()
        if not unmatched:
            break
        index: dict[str, int] = {}
        for position, key in enumerate(map(spell, ids)):
            index[key] = -1 if key in index else position
        found[unmatched] = [index.get(spell(names[i]), -1) for i in unmatched]
    return found


def find_ids(names: Names, ids: Names) -> np.ndarray:
    """As `match_ids`, but a name without a match is an error."""
    found = match_ids(names, ids)
    if (found < 0).any():
        unknown = list(dict.fromkeys(str(names[i]) for i in np.flatnonzero(found < 0).tolist()))
        raise ValueError(f"no node is named {listed(unknown)}; the nodes are {listed(ids)}")
    return found


def one_spelling(codes: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coded names, of which those that look alike, as with a no-break space, are merged into the first."""
    looks = np.array([_plain(name) if isinstance(name, str) else name for name in names], object)
    merged = pd.factorize(looks)[0]
    first = np.unique(merged, return_index=True)[1]
    return (codes, names) if len(first) == len(names) else (merged[codes], names[first])


def _plain(name: Any) -> str:
    text = " ".join(unicodedata.normalize("NFC", str(name)).split())
    return re.sub(r"^'(?: |(?=[=+\-@]))", "", text)


def _loose(name: Any) -> str:
    text = _plain(name).casefold().replace("’", "'")
    whole = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", text)
    return whole[1] if whole else text
