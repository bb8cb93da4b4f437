"""The variables and covariates that a user asks for."""

from collections.abc import Sequence
from typing import NamedTuple

from dsp_torch._wording import listed


class Wanted(NamedTuple):
    """What to read from a source. Its covariates are read as further variables, and set apart at the end.

    Attributes:
        variables: Those of a field with several. A plain field has none.
        covariates: The names to look for. The source may lack any of them.
    """

    variables: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not (self.variables or self.covariates)

    @property
    def names(self) -> tuple[str, ...]:
        """One for each entry of the last axis. The values of a plain field have the empty name."""
        return (*(self.variables or ("",)), *self.covariates)


PLAIN = Wanted()


def parse_wanted(
    variable: str | Sequence[str] | None, covariates: str | Sequence[str] | None = None
) -> tuple[str | None, Wanted]:
    """The variable of a plain field, if it is named, and what is wanted beyond it."""
    several = tuple(map(str, variable)) if isinstance(variable, list | tuple) else None
    if several is not None and not (several and all(several)):
        raise ValueError(f"variable must be a name or a list of names, got {variable!r}")
    given = [covariates] if isinstance(covariates, str) else () if covariates is None else covariates
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) and name for name in given):
        raise ValueError("covariates must be a list of names; give an array to Graph(..., covariates=)")
    names = [*(several or [variable]), *given]
    if twice := [name for index, name in enumerate(names) if name in names[:index]]:
        raise ValueError(f"{listed(twice)} is named twice among the variables and covariates; name it once")
    return None if several else variable, Wanted(several or (), tuple(given))  # type: ignore[return-value]
