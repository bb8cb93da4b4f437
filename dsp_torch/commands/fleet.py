"""Which sensor gave each reading, and where the sensors stand afterwards."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from dsp_torch.graph import Graph
from dsp_torch.storage.atomic import replacing

UNKNOWN = -1
_SPARE_NUMBERS = 1000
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
    if roster:
        with replacing(roster_path(state)) as file:
            file.write(json.dumps(roster, indent=2, ensure_ascii=False).encode())


def enrolled(
    roster: Roster, rows: pd.DataFrame, planned: list[int], fixed: list[int], graph: Graph
) -> Roster:
    """The roster with any new vehicles, each as the sensor of its number, or else the nearest free one."""
    if "vehicle" not in rows:
        return roster
    new = rows[~rows["vehicle"].isin(["", *roster])].groupby("vehicle", sort=False)["node"].last()
    unfixed = {str(sensor): sensor for sensor, node in enumerate(planned) if node not in fixed}
    roster = roster | {n: unfixed[n] for n in new.index if n in unfixed and unfixed[n] not in roster.values()}
    if (new := new[~new.index.isin(roster)]).empty:
        return roster
    barred = graph.num_nodes + 1  # More hops than any path has.
    if free := [sensor for sensor in range(len(planned)) if sensor not in roster.values()]:
        posts = np.array(planned)[free]
        hops = np.array([dijkstra(graph.adjacency, indices=n, unweighted=True)[posts] for n in new])
        hops = np.where(np.isin(posts, fixed) & (hops > 0), barred, np.minimum(hops, graph.num_nodes))
        for vehicle, post in zip(*linear_sum_assignment(hops), strict=True):
            if hops[vehicle, post] < barred:
                roster[new.index[vehicle]] = free[post]
    for name in new.index:
        roster.setdefault(name, max([len(planned) - 1, *roster.values()]) + 1)
    return roster


def sensors_of(rows: pd.DataFrame, planned: list[int], roster: Roster) -> np.ndarray:
    """The sensor behind each row, or `UNKNOWN`."""
    if "vehicle" in rows:
        return np.array([roster.get(name, UNKNOWN) for name in rows["vehicle"]])
    if "sensor" in rows:
        if (highest := rows["sensor"].max()) >= len(planned):
            raise ValueError(f"there is no sensor {highest}; they are numbered 0 to {len(planned) - 1}")
        return rows["sensor"].to_numpy(copy=True)
    nodes = rows["node"].tolist()
    sent = {node: sensor for sensor, node in enumerate(planned)}
    absent = [sensor for sensor, node in enumerate(planned) if node not in nodes]
    strays = set(nodes) - set(planned)
    moved = absent[0] if len(strays) == len(absent) == 1 else UNKNOWN
    return np.array([0 if len(planned) == 1 else sent.get(node, moved) for node in nodes])


def instruments(sensors: np.ndarray, count: int, roster: Roster) -> np.ndarray:
    """`sensors` with a spare number for each unknown one, so that the known ones are still watched."""
    unknown = sensors == UNKNOWN
    spare = max([count - 1, *roster.values()]) + 1 + unknown.cumsum() % _SPARE_NUMBERS
    return np.where(unknown, spare, sensors)


def whereabouts(nodes: np.ndarray, sensors: np.ndarray, planned: list[int], graph: Graph) -> list[int]:
    """Each sensor's last node. One that is not heard from is taken to be where it was sent."""
    heard = {
        s: node for s, node in zip(sensors.tolist(), nodes.tolist(), strict=True) if 0 <= s < len(planned)
    }
    positions: dict[int, int] = {}
    # Moves are planned from distinct nodes, so a latecomer is put on the nearest free one.
    for sensor in sorted(range(len(planned)), key=lambda s: heard.get(s, planned[s]) != planned[s]):
        node = heard.get(sensor, planned[sensor])
        if node in positions.values():
            nearby = breadth_first_order(graph.adjacency, node, return_predecessors=False).tolist()
            node = next(other for other in nearby + planned if other not in positions.values())
        positions[sensor] = node
    return [positions[sensor] for sensor in range(len(planned))]
