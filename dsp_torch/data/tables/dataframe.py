"""A wide or a long pandas DataFrame as a field."""

import numpy as np
import pandas as pd

from dsp_torch.data.field import Field, checked_values
from dsp_torch.data.ids import match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.stage.observations import Observations
from dsp_torch.data.stage.spread import to_field
from dsp_torch.data.tables.snapshots import from_wide
from dsp_torch.data.text import headings
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times, time_columns
from dsp_torch.data.wording import listed
from dsp_torch.graph import Graph


def from_dataframe(frame: pd.DataFrame, variable: str | None, graph: Graph | None, neighbours: int) -> Field:
    """The frame's nodes in its own order. They get edges only if there is no `graph` to match them to."""
    if frame.empty:
        raise ValueError(f"the DataFrame is empty: its shape is {list(frame.shape)}")
    if frame.index.nlevels > 1 or headings.key(frame.index.name) in headings.NODE:
        frame = frame.reset_index()
    # A node may be called "t" or "site".
    is_node = match_ids(frame.columns, () if graph is None else graph.node_id) >= 0
    keys = ["node " if node else headings.key(name) for name, node in zip(frame, is_node, strict=True)]
    time, clock = _times(frame, keys)
    others = [column for column in range(len(keys)) if column not in clock]

    node, pos, name = headings.find(keys, headings.NODE), None, "field"
    axes, geographic = headings.coordinates(keys) or ([], False)
    if node is None:
        if variable is not None:
            raise ValueError("variable chooses a column of a long DataFrame, but this one has no node column")
        check_values(len(frame), len(others))
        values = from_wide(_numbers(frame, others), frame.columns[others].to_numpy(object), time)
    else:
        ids = frame.iloc[:, node]
        if ids.isna().any():
            raise ValueError(
                f"column {ids.name!r} is empty in row {ids.isna().argmax()}, but must name a node"
            )
        value = _value_column(frame, keys, [column for column in others if column != node], variable)
        name = str(frame.columns[value])
        rows = pd.DataFrame(
            {"time": time, "node": ids.to_numpy(object), "value": _numbers(frame, [value])[:, 0]}
        )
        values = to_field(Observations(rows), name)
        if axes and graph is None:
            pos = _positions(_numbers(frame, axes), ids)

    if graph is not None:
        nodes = values.graph
    elif pos is not None:
        nodes = Graph.from_points(pos, neighbours, geographic=geographic, node_id=values.graph.node_id)
    else:
        raise ValueError(
            "give a graph, or a long DataFrame with columns of longitude and latitude, or x and y"
        )
    return Field(checked_values(values.x), nodes, values.time, name, dropped=values.dropped)


def _times(frame: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, list[int]]:
    """Each row's time, and the columns that gave it, which are none if the index did."""
    index = frame.index
    if not _is_date_type(index.dtype) and headings.key(index.name) not in headings.TIME:
        dated = [column for column, dtype in enumerate(frame.dtypes) if _is_date_type(dtype)]
        named = [column for column, key in enumerate(keys) if key in headings.TIME]
        if len(dated) == 1 and not {"hour", "time"} & {
            keys[column] for column in named if column != dated[0]
        }:
            return _moments(pd.Index(frame.iloc[:, dated[0]])), dated
        if named:
            table = _as_text(frame.iloc[:, named])
            clock = time_columns(table, table.keys)
            return parse_times(table, clock), [named[column] for column in clock]
        if headings.find(keys, headings.NODE) is not None and index.is_unique:
            raise ValueError(
                f"a long DataFrame needs columns of time, node and value, got {listed(frame.columns)}"
            )
    return _moments(index), []


def _is_date_type(dtype: object) -> bool:
    return pd.api.types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype)


def _moments(index: pd.Index) -> np.ndarray:
    if index.hasnans:
        raise ValueError(f"row {index.isna().argmax()} has no time")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    if pd.api.types.is_numeric_dtype(index):
        return np.array(index.tolist())
    return parse_times(_as_text(index.to_frame()), [0])


def _as_text(frame: pd.DataFrame) -> Table:
    cells = frame.astype(str).to_numpy(object, na_value="").astype(np.dtypes.StringDType())
    rows, columns = cells.shape
    return Table(cells, np.arange(rows), np.full(rows, columns), TextOptions(), header=tuple(map(str, frame)))


def _numbers(frame: pd.DataFrame, columns: list[int]) -> np.ndarray:
    part = frame.iloc[:, columns]
    try:
        return part.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        text = [name for name, dtype in part.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
        raise ValueError(
            f"column {listed(text)} must hold numbers; a long DataFrame has columns time, node and value"
        ) from None


def _value_column(frame: pd.DataFrame, keys: list[str], others: list[int], variable: str | None) -> int:
    if variable is not None:
        found = [column for column in others if frame.columns[column] == variable]
    else:
        unwanted = headings.PLACE + headings.COUNTER + headings.NODE + headings.TIME
        numeric = [c for c in others if keys[c] not in unwanted and frame.dtypes.iloc[c].kind in "biuf"]
        found = [column for column in others if keys[column] in headings.VALUE] or numeric or others
    if len(found) != 1:
        raise ValueError(f"variable must be one of {listed(frame.columns[others])}, got {variable!r}")
    return found[0]


def _positions(pos: np.ndarray, ids: pd.Series) -> np.ndarray:
    """One place for each node, in the order in which the nodes first appear."""
    places = pd.DataFrame(pos).groupby(ids.to_numpy(object), sort=False)
    counts = places.nunique()
    if (unclear := (counts != 1).any(axis=1)).any():
        raise ValueError(f"node {listed(counts.index[unclear])} must have exactly one pair of coordinates")
    return places.first().to_numpy(copy=True)
