"""What `map` answers from joint draws: the chance of passing a limit, and the districts' means."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from dsp_torch._checks import whole_number
from dsp_torch._wording import counted, printable
from dsp_torch.cli.goal import limit_of
from dsp_torch.cli.prepare import note
from dsp_torch.cli.printing import print_table
from dsp_torch.cli.settings import DRAWS, Settings
from dsp_torch.data import Field
from dsp_torch.nn.interfaces import Reconstruction
from dsp_torch.report import files
from dsp_torch.report.districts import FEWEST_DRAWS, Districts
from dsp_torch.report.log_maps import Exceedance, moment
from dsp_torch.report.variables import Variable, variables_of

_MOST_BYTES = 2**29  # Of the draws in memory at once.
_USUAL_PASSES = 2
_MOST_ROWS, _MOST_SHOWN = 2_000_000, 20


class Questions:
    """The questions that the flags and the node table ask, and the summaries of the draws so far.

    Attributes:
        draws: How many the questions need; 0 if there is no question.
    """

    def __init__(self, settings: Settings, field: Field) -> None:
        self._field, self._seed, self._is_bounded = field, settings.seed, settings.bounds is not None
        self._limit = limit_of(settings, field)
        self._districts = None if field.districts is None else Districts(field.districts)
        self._variables = variables_of(field)
        self._at_once = max(1, _MOST_BYTES // (field.x.size * max(field.x.itemsize, 4)))
        self.draws = self._count(settings.samples)
        self._passed = np.zeros(field.x.shape[:2] if self._limit is not None else 0, np.float32)
        self._means: list[list[np.ndarray]] = [[] for _ in self._variables]

    def mapped(self, reconstruct: Callable[[int], Reconstruction]) -> Reconstruction:
        """The map. Its draws are made a few at a time, and only their summaries are kept."""
        if not self.draws:
            return reconstruct(0)
        torch.manual_seed(self._seed)
        for done in range(0, self.draws, self._at_once):
            result = self._summarised(reconstruct(min(self._at_once, self.draws - done)))
        return result

    def exceedance(self, variable: Variable | None = None) -> Exceedance | None:
        """That of the limit, unless it is another variable's."""
        limit = self._limit
        if limit is None or (variable is not None and (variable.column or 0) != limit.variable):
            return None
        return Exceedance(limit.value, limit.below, self._passed / self.draws)

    def district_table(self, estimate: np.ndarray) -> pd.DataFrame | None:
        if self._districts is None:
            return None
        tables = []
        for variable, means in zip(self._variables, self._means, strict=True):
            # An estimate that was cut off at a bound is no longer the mean of its draws.
            table = self._districts.table(
                np.concatenate(means), None if self._is_bounded else variable.of(estimate)
            )
            step = table.pop("step")
            table.insert(3, "step", step.astype(object).fillna(""))
            if (time := self._field.time) is not None:
                table.insert(4, "time", np.append(time.astype(str), "")[step.fillna(-1).to_numpy(int)])
            tables.append(table.assign(variable=variable.name, units=variable.field.units))
        return pd.concat(tables)

    def _count(self, asked: int | None) -> int:
        if self._limit is None and self._districts is None:
            if asked is not None:
                note("--samples has no effect without --limit or districts.")
            return 0
        count = DRAWS if asked is None else whole_number("--samples", asked, FEWEST_DRAWS)
        if asked is None and count > _USUAL_PASSES * self._at_once:
            count = max(FEWEST_DRAWS, _USUAL_PASSES * self._at_once)
            note(f"the map is large, so it gets {count} draws, not {DRAWS}; --samples asks for more.")
        districts = 0 if self._districts is None else len(self._districts.names)
        if count * len(self._field.x) * districts * len(self._variables) * 8 > _MOST_BYTES:
            raise ValueError(
                f"{count:,} draws of {counted(districts, 'district')} at {len(self._field.x):,} steps need "
                "too much memory; give fewer --samples, a longer --every, a --period or larger --districts"
            )
        if count > self._at_once:
            passes = -(-count // self._at_once)
            note(f"memory holds {counted(self._at_once, 'draw')} at once, so mapping takes {passes} passes.")
        return count

    def _summarised(self, result: Reconstruction) -> Reconstruction:
        assert result.samples is not None
        samples = result.samples.cpu().numpy()
        if (limit := self._limit) is not None:
            for draw in self._variables[limit.variable].of(samples):
                self._passed += draw < limit.value if limit.below else draw > limit.value
        if self._districts is not None:
            for variable, means in zip(self._variables, self._means, strict=True):
                means.append(self._districts.means(variable.of(samples)))
        return replace(result, samples=None)


def save_chance(path: Path, field: Field, chance: np.ndarray) -> None:
    """Write a row for each step and node, or for the likeliest of them if there are too many."""
    kept = np.arange(chance.size)
    if chance.size > _MOST_ROWS:
        kept = np.sort(chance.ravel().argpartition(-_MOST_ROWS)[-_MOST_ROWS:])
        note(f"{path.name} has only the {_MOST_ROWS:,} highest chances; estimate.nc has them all.")
    files.write_chance(path, field, chance, *np.divmod(kept, chance.shape[1]))


def limit_metrics(field: Field, estimate: np.ndarray, exceedance: Exceedance) -> dict[str, Any]:
    chance = exceedance.chance
    step, node = exceedance.worst(estimate)
    return {
        "value": exceedance.limit,
        "below": exceedance.below,
        "expected_share": float(chance.mean(dtype=float)),
        "likely_nodes": int((chance > 0.5).any(0).sum()),
        "likely_steps": int((chance > 0.5).any(1).sum()),
        "worst": {
            "node_id": str(field.graph.node_id[node]),
            "step": step,
            "chance": round(float(chance[step, node]), 6),
            "estimate": float(estimate[step, node]),
        },
    }


def print_limit(variable: Variable, exceedance: Exceedance, metrics: dict[str, Any]) -> None:
    worst, (steps, nodes) = metrics["worst"], exceedance.chance.shape
    field, subject = variable.field, printable(variable.name or "the field")
    print(
        f"\nThe chance that {subject} is {exceedance.wording(field.units)} is "
        f"{metrics['expected_share']:.1%} on average over nodes and steps."
        f"\nIt passes a half at some time at {metrics['likely_nodes']:,} of {counted(nodes, 'node')}, "
        f"and somewhere in {metrics['likely_steps']:,} of {counted(steps, 'step')}."
        f"\nIt is highest, {worst['chance']:.0%}, at {printable(worst['node_id'])}, "
        f"{moment(field, worst['step'])}{' UTC' * bool(field.zone)}, "
        f"where the estimate is {worst['estimate']:.4g}."
    )


def print_districts(table: pd.DataFrame) -> None:
    for variable, rows in table[table["period"] == "whole"].groupby("variable", sort=False):
        shown = rows.sort_values("mean", ascending=False)[:_MOST_SHOWN]
        print(f"\nThe mean of {printable(str(variable or 'the field'))} over the whole period:")
        print_table(
            {
                "district": [printable(name) for name in shown["district"]],
                "nodes": shown["nodes"].tolist(),
                "mean": [f"{row.mean:.4g} {row.units}".rstrip() for row in shown.itertuples()],
                "90% interval": [f"{row.low:.4g} to {row.high:.4g}" for row in shown.itertuples()],
            }
        )
        if len(rows) > len(shown):
            print(f"  and {len(rows) - len(shown):,} more in districts.csv")
