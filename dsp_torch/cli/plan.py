"""`dsp-torch plan`: the routes for the steps ahead of a state file, which stays as it is."""

from typing import Any

from dsp_torch._checks import whole_number
from dsp_torch.cli import fleet, routes
from dsp_torch.cli.forms import check_state, describe_route, print_table
from dsp_torch.cli.prepare import load_state
from dsp_torch.cli.settings import Live
from dsp_torch.cli.times import times_ahead
from dsp_torch.data.wording import counted
from dsp_torch.report import files
from dsp_torch.storage.journal import Journal

_MOST_SHOWN = 40


def plan(live: Live, steps: int = 1) -> None:
    check_state(live.state)
    whole_number("--steps", steps, 1)
    model, now = load_state(live)
    head = Journal(live.state).head()
    roster = fleet.read_roster(live.state) if head is None else head["vehicles"]
    graph, vehicles = model.graph, fleet.names(roster, model.sensors)
    moves = [routes.pending(now)]
    if steps > 1:
        ahead = model.plan(now, steps - 1)
        moves += list(routes.with_origins(ahead.positions[:-1].cpu(), ahead.routes.cpu().numpy()))
    table, time = routes.stacked(moves), times_ahead(now, steps)

    live.out.mkdir(parents=True, exist_ok=True)
    target = live.out / f"plan-{now.steps:05}.csv"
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
