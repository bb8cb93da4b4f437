"""The options that settle what a text file leaves open."""

import re
from dataclasses import dataclass, field

from dsp_torch.data.checks.fills import Missing, markers

_TIME_FORMAT = r"(?!.*(%\w).*\1)([^%]*%[aAbBcdfGHIjmMpSuUVwWxXyYzZ%])+[^%]*"  # No code may come twice.


@dataclass(frozen=True)
class TextOptions:
    """Each applies only where a file does not speak for itself, so one set serves several files.

    Attributes:
        encoding: The code page of a file that is not Unicode.
        decimal: `"point"` or `"comma"`: the decimal mark in 1.234 or 1,234.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`: the order in 01/02/03.
        missing: Markers of a missing value, besides the usual ones.
        time_format: How the times are written, in the codes of `strptime`.
        offsets: Gathers the offsets from UTC, in minutes, of the times that were read with these options.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Missing = None
    time_format: str | None = None
    offsets: set[int] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, "point", "comma")
        check_choice("date_order", self.date_order, "dmy", "mdy", "ymd")
        if self.time_format is not None and not re.fullmatch(_TIME_FORMAT, str(self.time_format)):
            raise ValueError(
                f"time_format takes the codes of strptime, as in %Y.%m.%d_%H.%M, got {self.time_format!r}"
            )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {self.encoding!r}; give a name such as cp1250") from None

    @property
    def markers(self) -> list[str]:
        """`missing`, as lower-case text."""
        return markers(self.missing)


def check_choice(name: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
