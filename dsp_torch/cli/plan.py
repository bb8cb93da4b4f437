"""`dsp-torch plan`: the routes for the steps ahead of a state file, which stays as it is."""

from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch._wording import counted
from dsp_torch.cli.printing import describe_route, open_fleet, print_table
from dsp_torch.cli.settings import Live

_MOST_SHOWN = 40
_LONGEST_SHOWN = 80  # Characters. The files have every route in full.


def plan(live: Live, steps: int | None = None, covariate_file: Path | None = None) -> None:
    ahead = open_fleet(live).plan(steps, covariate_file)
    rows = list(np.ndindex(ahead.routes.shape[:2]))
    shown = rows[:_MOST_SHOWN]
    columns: dict[str, Any] = {"step": [ahead.first_step + t for t, _ in shown]}
    if ahead.time is not None:
        columns["time"] = [ahead.time[t] for t, _ in shown]
    columns["sensor"] = [sensor for _, sensor in shown]
    if ahead.vehicles:
        columns["vehicle"] = [ahead.vehicles.get(sensor, "") for _, sensor in shown]
    routes = [ahead.routes[row][ahead.routes[row] >= 0] for row in shown]
    described = [describe_route(ahead.node_id, route) for route in routes]
    if max(map(len, described)) > _LONGEST_SHOWN:
        ends = ahead.node_id[[route[[0, -1]] for route in routes]]
        columns |= {"from": ends[:, 0], "to": ends[:, 1], "hops": [len(route) - 1 for route in routes]}
    else:
        columns["route"] = described
    print_table(columns)
    if len(rows) > len(shown):
        print(f"  and {len(rows) - len(shown):,} more")
    count, written = counted(len(ahead.routes), "step"), ", ".join(map(str, ahead.files))
    print(f"\nThe plan for {count} after step {ahead.first_step - 1} is in {written}.")
