"""What the fleet's commands say on the terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsp_torch._wording import printable
from dsp_torch.cli.model import own_parts
from dsp_torch.cli.prepare import check_device, note
from dsp_torch.cli.settings import Live
from dsp_torch.cli.shell import as_path, command_line
from dsp_torch.fleet import Fleet, Status
from dsp_torch.report import files


def open_fleet(live: Live) -> Fleet:
    check_device(live.device)
    return Fleet.open(live.state, live.out, live.device, **own_parts(live.recipe))


def print_notes(status: Status) -> None:
    for sentence in status.notes:
        note(printable(sentence))


def print_next(status: Status, live: Live) -> None:
    """Where each sensor goes, and the command for the next step."""
    graph, nodes = status.model.graph, status.state.positions.cpu().numpy()
    columns: dict[str, Any] = {"sensor": range(len(nodes))}
    if status.vehicles:
        columns["vehicle"] = [status.vehicles.get(sensor, "") for sensor in range(len(nodes))]
    columns["node"] = graph.node_id[nodes]
    columns |= {name: values.round(5) for name, values in files.coordinates(graph, nodes).items()}
    if (status.routes[:, 2:] >= 0).any():  # A single hop needs no directions.
        columns["route"] = [describe_route(graph.node_id, route) for route in status.routes]
    print_table(columns)
    print("" if status.due is None else f"\nStep {status.state.steps + 1} is for {status.due}.")
    print("If the vehicles keep a log, give its next piece to dsp-torch step. Otherwise:")
    print(f"Fill in the readings in {status.form}, then run:")
    print("  " + live_command(["step", str(status.form)], live))


def describe_route(node_id: np.ndarray, route: np.ndarray) -> str:
    return " > ".join(map(str, node_id[route[route >= 0]]))


def live_command(words: list[str], live: Live) -> str:
    recipe = ["--recipe", as_path(live.recipe)] if live.recipe else []
    return command_line(["dsp-torch", *map(as_path, words), "--state", as_path(live.state), *recipe])


def print_table(columns: Mapping[str, Any]) -> None:
    cells = [[name, *(printable(str(value)) for value in values)] for name, values in columns.items()]
    padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in cells)
    for row in zip(*padded, strict=True):
        print("  " + "  ".join(row).rstrip())
