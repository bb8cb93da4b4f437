"""The question that `--limit`, `--peak` and `--below` ask."""

import math

from dsp_torch._wording import listed
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.nn import Limit, Peak


def goal_of(settings: Settings, field: Field) -> Limit | Peak | None:
    if settings.peak is None:
        return limit_of(settings, field)
    if settings.limit is not None:
        raise ValueError("sensors steer for one question, so give only one of --limit and --peak")
    name = settings.peak if isinstance(settings.peak, str) else ""
    return Peak(bool(settings.below), _variable("--peak {}", name, field))


def limit_of(settings: Settings, field: Field) -> Limit | None:
    if settings.limit is None:
        if settings.below and settings.peak is None:
            raise ValueError("--below needs --limit, or in run and start --peak")
        return None
    name, _, number = settings.limit.rpartition("=")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"--limit must be a number without a unit, such as 40.5 or no2=40.5, got {settings.limit!r}"
        )
    return Limit(value, bool(settings.below), _variable(f"--limit {{}}={number}", name, field))


def _variable(usage: str, name: str, field: Field) -> int:
    """The number of the variable with that name. `usage` is the flag, with a place for the name."""
    flag, names = usage.split()[0], field.variables or (field.variable,)
    if not name:
        if names[1:]:
            raise ValueError(
                f"{field.name} has the variables {listed(names)}; name one, as in {usage.format(names[0])}"
            )
        return 0
    if (index := int(match_ids([name], names)[0])) < 0:
        mend = f"it has {listed(names)}" if any(names) else "leave the name out"
        raise ValueError(f"{flag}: {field.name} has no variable {name!r}; {mend}")
    return index
