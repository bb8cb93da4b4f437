"""Node ids made of coordinates, and finding the nodes that a user names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsp_torch.data.nodes.ids import find_ids, match_ids
from dsp_torch.graph import Graph
from dsp_torch.graph.points import on_unit_sphere

_PLACE = re.compile(r"(\d+\.?\d*)([NS]) (\d+\.?\d*)([EW])")


def place_names(pos: np.ndarray, geographic: bool, digits: int = 6) -> np.ndarray:
    """Distinct names such as `20N 170W`. Places that would share one are numbered."""
    if geographic:
        east = (pos[:, 0] + 180) % 360 - 180
        form = f"{{:.{digits}g}}"
        halves = _spelled(pos[:, 1], f"{form}N", f"{form}S"), _spelled(east, f" {form}E", f" {form}W")
    else:
        halves = _spelled(pos[:, 0], "x={:.9g}", "x=-{:.9g}"), _spelled(pos[:, 1], " y={:.9g}", " y=-{:.9g}")
    joined = np.strings.add(*halves)
    names: list[str] = joined.tolist()
    if len(set(names)) == len(names):
        return joined
    uses: dict[str, int] = {}
    for index, name in enumerate(names):
        uses[name] = uses.get(name, 0) + 1
        if uses[name] > 1:
            names[index] = f"{name} #{uses[name]}"
    return np.array(names)


def find_nodes(names: Sequence[Any], graph: Graph) -> list[int]:
    """The indices of the nodes with these ids. For a place that is no node, the error names the nearest."""
    for name, node in zip(names, match_ids(names, graph.node_id), strict=True):
        if node < 0 and graph.geographic and graph.pos is not None and (found := _PLACE.fullmatch(str(name))):
            point = [float(found[i]) * (-1 if found[i + 1] in "SW" else 1) for i in (3, 1)]
            cosines = on_unit_sphere(graph.pos[:, :2]) @ on_unit_sphere(np.array([point]))[0]
            nearest = str(graph.node_id[np.nanargmax(cosines)])
            raise ValueError(f"no node is named {name!r}; the nearest is {nearest!r}")
    return find_ids(names, graph.node_id).tolist()


def _spelled(values: np.ndarray, positive: str, negative: str) -> np.ndarray:
    distinct, index = np.unique(values, return_inverse=True)
    return np.array([(negative if value < 0 else positive).format(abs(value)) for value in distinct])[index]
