"""Telling from a cell's text what it holds."""

import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "nodata"}
    | {"no data", "nd", "n.d.", "-", "--", "---", "–", "—", ".", "..", "...", "?", "\\n", "(null)", "m", "mm"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#null!", "#ref!"}
)
_MONTH = r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([./-]) ?\d\d?\1 ?\d{{1,4}}|\d{{4}}([/-]\d\d?$|-?q\d$|年|\d{{4}}[t ]\d)|\d\d?[/-]\d{{4}}$"
    rf"|([a-z]+,? )?(\d\d?(st|nd|rd|th)?\W*)?{_MONTH}\W*\d",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+\-−]?([.,]?\d[\d.,'’\s]*(e[+\-−]?\d+)?|inf|infinity)", re.IGNORECASE)


def is_date(text: str) -> bool:
    return _DATE.match(text) is not None


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_words(text: str) -> bool:
    """Whether this is a name or a remark: not a number, a date or a missing value."""
    return not (is_number(text) or is_date(text) or text.casefold() in MISSING)
