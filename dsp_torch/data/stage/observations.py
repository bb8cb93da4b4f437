"""The list of readings that a reader hands to the shared stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.wording import counted, listed

POSITION = ["east", "north"]


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings in the source's order.

    Attributes:
        rows: `value`, with `node` or `POSITION` or both, and any of `time`, `vehicle` and `noise_std`.
            The index is each row's number in its file.
        geographic: Whether `POSITION` is longitude and latitude.
        notes: As for `Field`.
        dropped: As for `Field`.
    """

    rows: pd.DataFrame
    geographic: bool = False
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()

    @property
    def is_log(self) -> bool:
        """Whether the readings are placed by position alone."""
        return "node" not in self.rows

    @property
    def points(self) -> np.ndarray:
        return self.rows[POSITION].to_numpy(float, copy=True)

    def without(self, unwanted: Any, reason: str) -> "Observations":
        """Leave out the flagged rows and count them, as in "3 rows `reason`"."""
        unwanted = np.asarray(unwanted)
        if not unwanted.any():
            return self
        dropped = (*self.dropped, f"{counted(int(unwanted.sum()), 'row')} {reason}")
        if unwanted.all():
            raise ValueError(f"no reading is left after dropping {', '.join(dropped)}")
        return replace(self, rows=self.rows[~unwanted], dropped=dropped)


def joined(parts: Sequence[Observations], names: Sequence[str]) -> Observations:
    """Several files' readings as one list. `names` are the files'."""
    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        if _kind(part) != _kind(first):
            raise ValueError(
                f"{listed(names[:1])} has {_kind(first)}, but {name!r} has {_kind(part)}; "
                "files that are read together must be of one kind"
            )
    # Files that name no vehicle may still come from different ones.
    rows = pd.concat([part.rows.assign(file=number) for number, part in enumerate(parts)])
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return Observations(rows, first.geographic, notes, tuple(note for p in parts for note in p.dropped))


def _kind(part: Observations) -> str:
    place = "node ids" if not part.is_log else "latitude and longitude" if part.geographic else "x and y"
    time = {"M": "dates", "i": "numbered times", "f": "numbered times"}.get(part.rows["time"].dtype.kind)
    return f"{place} with {time or 'labels for times'}"
