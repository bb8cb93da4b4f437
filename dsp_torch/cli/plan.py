"""`dsp-torch plan`: the routes for the steps ahead of a state file, which stays as it is."""

from pathlib import Path
from typing import Any

import torch

from dsp_torch._checks import whole_number
from dsp_torch.cli import fleet, routes
from dsp_torch.cli.forms import describe_route, find_state, print_table
from dsp_torch.cli.prepare import check_device, own_parts
from dsp_torch.cli.times import times_ahead
from dsp_torch.data.wording import counted
from dsp_torch.report import files
from dsp_torch.storage import load
from dsp_torch.storage.journal import Journal

_MOST_SHOWN = 40


@torch.no_grad()
def plan(
    steps: int = 1,
    state: Path | None = None,
    out: Path | None = None,
    device: str = "cpu",
    recipe: Path | None = None,
) -> None:
    path, out = find_state(state, out)
    check_device(device)
    whole_number("--steps", steps, 1)
    model, now = load(path, device=device, **own_parts(recipe))
    head = Journal(path).head()
    roster = fleet.read_roster(path) if head is None else head["vehicles"]
    graph, vehicles = model.graph, fleet.names(roster, model.sensors)
    moves = [routes.pending(now)]
    if steps > 1:
        ahead = model.plan(now, steps - 1)
        moves += list(routes.with_origins(ahead.positions[:-1].cpu(), ahead.routes.cpu().numpy()))
    table, time = routes.stacked(moves), times_ahead(now, steps)

    out.mkdir(parents=True, exist_ok=True)
    target = out / f"plan-{now.steps:05}.csv"
    files.write_routes(target, graph, table, time, first_step=now.steps + 1, vehicles=vehicles)
    written = ", ".join(map(str, [target, *routes.write_tracks(target, graph, table, time, roster)]))
    rows = [(t, sensor) for t in range(steps) for sensor in range(model.sensors)]
    shown = rows[:_MOST_SHOWN]
    columns: dict[str, Any] = {"step": [now.steps + 1 + t for t, _ in shown]}
    if time is not None:
        columns["time"] = [time[t] for t, _ in shown]
    columns["sensor"] = [sensor for _, sensor in shown]
    if vehicles:
        columns["vehicle"] = [vehicles.get(sensor, "") for _, sensor in shown]
    print_table(columns | {"route": [describe_route(graph, table[row]) for row in shown]})
    if len(rows) > len(shown):
        print(f"  and {len(rows) - len(shown):,} more")
    print(f"\nThe plan for {counted(steps, 'step')} after step {now.steps} is in {written}.")
