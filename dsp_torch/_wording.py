"""Pieces of messages to the user."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_MOST_LISTED = 5
_LONGEST_QUOTE = 60
_CONTROL_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_CONTROLS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[Any] | np.ndarray) -> str:
    """The first few names, quoted, and how many more there are."""
    shown = ", ".join(repr(str(name)[:_LONGEST_QUOTE]) for name in names[:_MOST_LISTED])
    return shown if len(names) <= _MOST_LISTED else f"{shown} and {len(names) - _MOST_LISTED:,} more"


def printable(text: object) -> str:
    """The text on one line, with escapes for the characters that would steer a terminal."""
    return "".join(repr(char)[1:-1] if _is_control(char) else char for char in str(text))


def _is_control(char: str) -> bool:
    # Not `str.isprintable`, which also refuses the spaces and joiners of ordinary names.
    return (
        unicodedata.category(char) in _CONTROL_CATEGORIES
        or unicodedata.bidirectional(char) in _DIRECTION_CONTROLS
    )


@contextmanager
def naming(path: str | Path | None) -> Iterator[None]:
    """Put the file's name before any complaint about it. Data in memory have none."""
    prefix = "" if path is None else f"{path}: "
    try:
        yield
    except OSError as error:
        raise ValueError(printable(f"{prefix}{error.strerror or error}")) from None
    except ValueError as error:
        raise ValueError(printable(f"{prefix}{error}")) from None


def folder_name(text: str) -> str:
    """Users' text as one short part of a tag or a path."""
    return re.sub(r"[^\w.]+", "-", text)[:40].strip("-.") or "data"
