"""The hours of the day in which a fleet drives."""

import re
from datetime import datetime
from typing import NamedTuple

_DAY = 86_400
_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))? ?[-–] ?(\d\d?)(?::([0-5]\d))? ?(?:([+-])(\d\d):([0-5]\d))?")


class Shift(NamedTuple):
    """Seconds after midnight on the state's clock at which the shift begins, and how many it lasts."""

    begins: int
    lasts: int

    @classmethod
    def parse(cls, text: str) -> "Shift":
        """From `08:00-18:00`, which may run past midnight and may end in an offset from UTC, such
        as `+01:00`.
        """
        found = _HOURS.fullmatch(text.strip())
        if found is None or max(int(found[1]), int(found[3])) > 24:
            raise ValueError(f"a shift must be written like 08:00-18:00, or 08:00-18:00+01:00, got {text!r}")
        first, last, offset = (3600 * int(found[i] or 0) + 60 * int(found[i + 1] or 0) for i in (1, 3, 6))
        return cls((first + (offset if found[5] == "-" else -offset)) % _DAY, (last - first) % _DAY or _DAY)

    def steps(self, interval: float | None) -> int:
        """How many steps of that many seconds it has."""
        if interval is None or _DAY % interval or self.lasts % interval:
            length = "are of unknown length" if interval is None else f"last {interval:g} s"
            raise ValueError(
                f"a shift and a day must each be a whole number of steps, but steps {length}; "
                "give --every, such as 1h"
            )
        return round(self.lasts / interval)

    def next_duty(self, time: str, interval: float) -> tuple[int, int]:
        """How many steps after the one at `time` the next on duty comes, and how many of its
        shift precede it.
        """
        moment, day = datetime.fromisoformat(time), round(_DAY / interval)
        seconds = (moment - datetime.combine(moment, datetime.min.time())).total_seconds()
        place = int((seconds + interval - self.begins) % _DAY // interval)
        return (1, place) if place < self.steps(interval) else (1 + day - place, 0)
