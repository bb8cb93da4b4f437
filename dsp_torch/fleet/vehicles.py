"""Which sensor gave each reading, and where the sensors stand afterwards."""

import json
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch.fleet.setup import UNKNOWN
from dsp_torch.graph import Graph
from dsp_torch.storage.atomic import replacing

Roster = dict[str, int]
"""The sensor number of each vehicle that a log has named. Numbers from K on are heard but not steered."""


def roster_path(state: Path) -> Path:
    return state.with_suffix(".vehicles.json")


def read_roster(state: Path) -> Roster:
    path = roster_path(state)
    try:
        return {name: int(n) for name, n in json.loads(path.read_bytes()).items()} if path.exists() else {}
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged; delete it, and the vehicles are numbered afresh") from None


def write_roster(state: Path, roster: Roster) -> None:
    """Copy the journal's roster, for a state file that is moved without it. A failure loses nothing."""
    with suppress(OSError):
        if not roster:
            roster_path(state).unlink(missing_ok=True)
            return
        with replacing(roster_path(state)) as file:
            file.write(json.dumps(roster, indent=2, ensure_ascii=False).encode())


def enrolled(
    roster: Roster, rows: pd.DataFrame, planned: list[int], fixed: list[int], graph: Graph
) -> Roster:
    """The roster with any new vehicles, each as the sensor of its number, or else the nearest free one."""
    new = rows[~rows["vehicle"].isin(["", *roster])].groupby("vehicle", sort=False)["node"].last()
    staying = [planned.index(node) for node in fixed if node in planned]  # Others may share their node.
    unfixed = {str(sensor): sensor for sensor in range(len(planned)) if sensor not in staying}
    roster = roster | {n: unfixed[n] for n in new.index if n in unfixed and unfixed[n] not in roster.values()}
    if (new := new[~new.index.isin(roster)]).empty:
        return roster
    barred = graph.num_nodes + 1  # More hops than any path has.
    if free := [sensor for sensor in range(len(planned)) if sensor not in roster.values()]:
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.
        from scipy.sparse.csgraph import dijkstra

        posts = np.array(planned)[free]
        hops = np.array([dijkstra(graph.adjacency, indices=n, unweighted=True)[posts] for n in new])
        hops = np.where(np.isin(free, staying) & (hops > 0), barred, np.minimum(hops, graph.num_nodes))
        for vehicle, post in zip(*linear_sum_assignment(hops), strict=True):
            if hops[vehicle, post] < barred:
                roster[new.index[vehicle]] = free[post]
    for name in new.index:
        roster.setdefault(name, max([len(planned) - 1, *roster.values()]) + 1)
    return roster


def sent_to(nodes: list[int], stops: np.ndarray) -> np.ndarray:
    """The sensor that read each of `nodes`, or `UNKNOWN`, going by where each was to read, `[K, L]`."""
    sent: dict[int, list[int]] = {}
    for sensor, stop in np.argwhere(stops >= 0).tolist():
        sent.setdefault(int(stops[sensor, stop]), []).append(sensor)
    # Sensors that share a node take its rows in turn.
    turns = {node: cycle(sensors) for node, sensors in sent.items()}
    found = np.array([next(turns[node]) if node in turns else UNKNOWN for node in nodes], dtype=int)
    absent = sorted(set(range(len(stops))) - set(found.tolist()))
    if len(set(nodes) - sent.keys()) == len(absent) == 1:
        found[found == UNKNOWN] = absent[0]
    return found if len(stops) > 1 else np.zeros_like(found)


def last_nodes(
    nodes: np.ndarray,
    sensors: np.ndarray,
    planned: list[int],
    graph: Graph,
    stops: np.ndarray | None = None,
    may_share: bool = False,
) -> list[int]:
    """Each sensor's last node. One that is not heard from is taken to be where it was `planned`.

    So is one that kept to its `stops` `[K, L]` and reached the last, whatever the order of its rows.
    """
    heard = {
        s: node for s, node in zip(sensors.tolist(), nodes.tolist(), strict=True) if 0 <= s < len(planned)
    }
    if stops is not None:
        for sensor in heard:
            visited = set(nodes[sensors == sensor].tolist())
            if planned[sensor] in visited and visited <= set(stops[sensor].tolist()):
                heard[sensor] = planned[sensor]
    if may_share:
        return [heard.get(sensor, node) for sensor, node in enumerate(planned)]
    positions: dict[int, int] = {}
    # Moves are planned from distinct nodes, so a latecomer is put on the nearest free one.
    for sensor in sorted(range(len(planned)), key=lambda s: heard.get(s, planned[s]) != planned[s]):
        node = heard.get(sensor, planned[sensor])
        if node in positions.values():
            from scipy.sparse.csgraph import breadth_first_order

            nearby = breadth_first_order(graph.adjacency, node, return_predecessors=False).tolist()
            node = next(other for other in nearby + planned if other not in positions.values())
        positions[sensor] = node
    return [positions[sensor] for sensor in range(len(planned))]
