"""The range of numbers that an entry of `select` asks for."""

import math
import re

_END = r"\s*([+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d+)?)?\s*"
_RANGE = re.compile(rf"{_END}\.\.{_END}")


def parse_range(wanted: object) -> tuple[float, float] | None:
    """Return the ends of `slice(0, 20)` or `"0..20"`, or None if `wanted` is no range.

    Both ends belong to the range, and an end that is left out is infinite. A list that holds
    only a range, as the command line gives it, is that range.
    """
    if isinstance(wanted, list | tuple) and len(wanted) == 1:
        wanted = wanted[0]
    if isinstance(wanted, slice):
        if wanted.step is not None:
            raise ValueError(f"a range in select takes no step, but got {wanted}")
        ends = (wanted.start, wanted.stop)
    elif isinstance(wanted, str) and (match := _RANGE.fullmatch(wanted)) and any(match.groups()):
        ends = (match[1], match[2])
    else:
        return None
    try:
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
    except (TypeError, ValueError):
        raise ValueError(f"the ends of a range in select are numbers, but got {wanted}") from None
    if not low <= high:
        raise ValueError(f"the range {low:g}..{high:g} in select is empty; give the lower end first")
    return low, high
