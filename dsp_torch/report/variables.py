"""A field's variables one at a time, each with a folder for its results."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp_torch._wording import folder_name
from dsp_torch.data import Field


class Variable(NamedTuple):
    """One variable of a field.

    Attributes:
        name: As the source has it.
        field: Its plain field.
        folder: Where its results go, within the output folder.
        column: Its place on the last axis, or `None` if the field has no axis of variables.
    """

    name: str
    field: Field
    folder: Path
    column: int | None

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.column is None else values[..., self.column]


def variables_of(field: Field) -> list[Variable]:
    if not field.variables:
        return [Variable(field.variable, field, Path(), None)]
    variables = []
    for column, name in enumerate(field.variables):
        plain = replace(field.of_variable(column), name=f"{field.name} ({name})", variable="")
        # The number keeps apart names that differ only in case or in signs.
        variables.append(Variable(name, plain, Path(f"{column}-{folder_name(name)}"), column))
    return variables


def page_names(field: Field, out: Path) -> str:
    """The paths of the map pages, for a sentence."""
    return " or ".join(str(out / each.folder / "map.html") for each in variables_of(field))


def joined_metrics(variables: list[Variable], metrics: list[dict[str, Any]]) -> dict[str, Any]:
    """A plain field's own metrics, or those of each variable under its name."""
    if variables[0].column is None:
        return metrics[0]
    pairs = zip(variables, metrics, strict=True)
    return {"variables": {each.name: {"folder": each.folder.name} | own for each, own in pairs}}
