"""Edges from the lines of a vector file."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from dsp_torch.data.files.shapes import read_shapes
from dsp_torch.data.graph_files.edge_table import ways
from dsp_torch.data.graph_files.edges import Edges
from dsp_torch.data.graph_files.nodes import Nodes
from dsp_torch.data.nodes.place_names import place_names
from dsp_torch.data.nodes.projection import Crs, to_degrees
from dsp_torch.data.nodes.snapping import in_metres
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_numbers
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import table_of

_SPACING = 50.0  # Metres. A curve is drawn with far more vertices than a field needs nodes.
_AT_A_NODE = 1.0  # Metres.


def read_streets(
    path: Path, options: TextOptions, distances: bool, directed: bool, nodes: Nodes | None, crs: Crs
) -> Edges:
    """Lines meet where they share a vertex. With `nodes`, they are cut at those and nowhere else."""
    attributes, line, points, geographic = read_shapes(path, "lines")
    if crs is not None and not geographic:
        points, geographic = to_degrees(points, crs), True
    if not np.isfinite(points).all():
        raise ValueError("a line has a vertex without coordinates")
    vertex, places = pd.factorize((points[:, 0] + 1j * points[:, 1]).round(7))
    pos = np.column_stack([places.real, places.imag])
    space, first = in_metres(pos, geographic), np.diff(line, prepend=-1) > 0
    is_end = first | np.roll(first, -1)
    step = np.where(first, 0, np.linalg.norm(space[vertex] - space[np.roll(vertex, 1)], axis=1))
    along = step.cumsum()
    if nodes is None:
        segments = np.unique(np.sort([vertex, np.roll(vertex, 1)], axis=0)[:, step > 0], axis=1)
        kept = np.bincount(segments.ravel(), minlength=len(pos)) > 2
        marks = (along - along[first][line]) // (_SPACING if geographic else np.median(step[~first]) or 1)
        kept[vertex[is_end | (np.diff(marks, prepend=0) > 0) | (np.roll(step, -1) > _SPACING)]] = True
        node = np.where(kept, kept.cumsum() - 1, -1)[vertex]
        ids = [place_names(pos[kept], geographic, digits=9).astype(object)]
        own = Nodes(ids, pos[kept], geographic, lambda _: None, lambda _: None)
    else:
        if nodes.geographic != geographic:
            raise ValueError("the lines and the nodes have different kinds of coordinates; give --crs")
        placed = np.flatnonzero(np.isfinite(nodes.pos).all(axis=1))
        away, nearest = scipy.spatial.KDTree(in_metres(nodes.pos[placed], geographic)).query(space)
        node, ids, own = np.where(away <= _AT_A_NODE, placed[nearest], -1)[vertex], nodes.ids, None
        if (loose := is_end & (node < 0)).any():
            place = place_names(points[loose][:1], geographic, digits=9)[0]
            raise ValueError(f"a line ends at {place}, where there is no node; add one, or leave out --nodes")
    stops = np.flatnonzero(node >= 0)
    spans = np.stack([stops[:-1], stops[1:]])[:, ~first[stops[1:]]]
    ends, length, of_edge = node[spans], along[spans[1]] - along[spans[0]], line[spans[0]]
    keys, two_way = [headings.key(name) for name in attributes], None
    column = None if distances else headings.find(keys, headings.WEIGHT)
    table = table_of(attributes, options, attributes.columns, np.arange(len(attributes)) + 1)
    weight = length if column is None else parse_numbers(table, [column])[of_edge, 0]
    if "oneway" in keys:
        backwards, two_way = (flags[of_edge] for flags in ways(table, keys.index("oneway"), directed))
        ends = np.where(backwards, ends[::-1], ends)
    return Edges(ids, ends, weight, column is None, "lines", own, length, two_way)
