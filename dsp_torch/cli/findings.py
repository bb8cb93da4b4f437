"""What a model has learned beside the field: the sensors' gains and offsets, and the covariates' effects."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from dsp_torch.data import Field
from dsp_torch.nn.interfaces import Effects
from dsp_torch.report.variables import variables_of
from dsp_torch.statespace.inference.sensor_errors import Calibration


def sensor_table(calibration: Calibration | None, field: Field) -> pd.DataFrame | None:
    """A row for each vehicle and each variable that it read, if the vehicles could be compared."""
    if calibration is None or (log := field.log) is None or len(calibration.sensor) < 2:
        return None
    names = ("gain", "gain_std", "offset", "offset_std")
    table = _table("vehicle", calibration.sensor, field, {name: getattr(calibration, name) for name in names})
    counts = (
        pd.Series(~np.isnan(log.value))
        .groupby([log.sensor, np.zeros(len(log), int) if log.variable is None else log.variable])
        .sum()
    )
    pairs = pd.MultiIndex.from_product([calibration.sensor, range(len(field.variables) or 1)])
    table["readings"] = counts.reindex(pairs, fill_value=0).to_numpy()
    return table[table["readings"] > 0]


def effect_table(effects: Effects | None, field: Field) -> pd.DataFrame | None:
    """A row for each covariate and variable."""
    if effects is None:
        return None
    names = field.covariate_names or range(len(effects.slope))
    return _table("covariate", names, field, {"slope": effects.slope, "slope_std": effects.std})


def print_sensors(table: pd.DataFrame, reference: Sequence[Any]) -> None:
    """Print the gains and offsets, and say what pins each variable's level."""
    for variable, rows in table.groupby("variable", sort=False):
        print(f"\nEach vehicle reads gain * {variable or 'field'} + offset, with standard deviations:")
        width = max(len(str(name)) for name in rows["vehicle"])
        for row in rows.itertuples():
            gain, offset = (
                f"{row.gain:.3f} +- {row.gain_std:.3f}",
                f"{row.offset + 0:.3g} +- {row.offset_std:.2g}",
            )
            print(f"  {row.vehicle!s:<{width}}  gain {gain}  offset {offset} {row.units}".rstrip())
        pins = [str(name) for name in rows["vehicle"] if name in reference]
        if pins:
            print(f"The level is pinned by --reference {', '.join(pins)}.")
        else:
            print("The level is pinned by the fleet as a whole; --reference names vehicles that read true.")
        if (rows["gain"] == 1).all() and (rows["offset"] == 0).all():
            print("The vehicles do not clearly disagree, so no reading is corrected.")
        elif len(rows) == 2 and not pins:
            first, second = rows["vehicle"]
            warnings.warn(
                f"{first} and {second} disagree on {variable or 'the field'}, and nothing can tell which is "
                "right, so the map lies between them. Name the one that you trust with --reference.",
                stacklevel=1,
            )


def print_effects(table: pd.DataFrame) -> None:
    for variable, rows in table.groupby("variable", sort=False):
        print(f"\nFor each unit of a covariate, {variable or 'the field'} rises by:")
        width = max(len(str(name)) for name in rows["covariate"])
        for row in rows.itertuples():
            print(
                f"  {row.covariate!s:<{width}}  {row.slope:.3g} +- {row.slope_std:.2g} {row.units}".rstrip()
            )


def _table(heading: str, labels: Any, field: Field, columns: dict[str, Tensor]) -> pd.DataFrame:
    """Tensors `[L]` or `[L, V]`, with a row for each label and variable."""
    rows = [(label, each.name, each.field.units) for label in labels for each in variables_of(field)]
    numbers = {name: values.cpu().numpy().ravel() for name, values in columns.items()}
    return pd.DataFrame(rows, columns=[heading, "variable", "units"]).assign(**numbers)
