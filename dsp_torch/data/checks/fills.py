"""Numbers that stand for a gap: those that the user names, and the usual fill values."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsp_torch._wording import counted
from dsp_torch.data.field import Field

Missing = Sequence[str | float] | str | float | None

_NINES = [float("9" * digits + end) for digits in range(2, 9) for end in ("", ".9", ".99", ".999")]
_CODES = np.array([*_NINES, 32767, 32768, 65535, 2**31], np.float32)
LEAST_HUGE = 1e29
# How many times further from zero than any measurement a code must be. A rare 99 may well be a real peak.
_FAR, _FAR_FOR_RARE_99, _RARE = 2, 5, 3


def markers(missing: Missing) -> list[str]:
    """One marker or several, as lower-case text."""
    given = np.atleast_1d(np.asarray(() if missing is None else missing, object))
    return [str(marker).strip().casefold() for marker in given]


def marked_numbers(missing: Missing) -> list[float]:
    """Those of the markers that are numbers."""
    numbers = []
    for marker in markers(missing):
        with suppress(ValueError):
            numbers.append(float(marker.replace(",", ".")))
    return numbers


def without_fills(values: np.ndarray, missing: Missing = (), name: str = "") -> np.ndarray:
    """`values` with NaN for the numbers in `missing` and, with a warning, for fill values."""
    for number in marked_numbers(missing):
        with np.errstate(over="ignore"):
            # A file may have held the marker in single precision.
            values = np.where((values == number) | (values == np.float32(number)), np.nan, values)
    fills = _fills(values)
    if fills is None or not fills.any():
        return values
    found = f"{counted(int(fills.sum()), 'fill value')} such as {values.flat[fills.argmax()]:g}"
    warnings.warn(f"{name}{': ' if name else ''}read {found} as missing", stacklevel=3)
    return np.where(fills, np.nan, values)


def with_gaps(field: Field, missing: Missing, name: str) -> Field:
    """The field with NaN for the numbers in `missing` and for each variable's fill values."""
    given = list(np.moveaxis(field.x, -1, 0)) if field.variables else [field.x]
    cleaned = [without_fills(values, missing, name) for values in given]
    if all(new is old for new, old in zip(cleaned, given, strict=True)):
        return field
    x, log = np.stack(cleaned, axis=-1) if field.variables else cleaned[0], field.log
    if log is not None:
        log = log[~np.isnan(x[(log.step, log.node, log.variable)[: x.ndim]])]
    return replace(field, x=x, log=log)


def _fills(values: np.ndarray) -> np.ndarray | None:
    """Codes far outside the other values: −999 among depths of −980 and −1020 is a measurement."""
    ends = [end.reduce(values, axis=None, initial=0) for end in (np.fmin, np.fmax)]
    if not _is_code(np.array(ends)).any():  # Spares most fields the passes below.
        return None
    code = _is_code(values)
    rest = ~code & ~np.isnan(values)
    low = values.min(where=rest, initial=0)
    high = np.abs(values).max(where=rest, initial=0) if rest.any() else np.inf
    found = values[code]
    small = (found > 0) & (found < 100)
    above = found / np.where(small & (small.sum() < _RARE), _FAR_FOR_RARE_99, _FAR) > high
    code[code] = above | (found < _FAR * low) | (np.abs(found) >= LEAST_HUGE)
    return code


def _is_code(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        size = np.abs(values, dtype=np.float32)
    return np.isin(size, _CODES) | (size >= LEAST_HUGE)
