"""The one way from what the readers parsed to a field: join, bin, select and attach the graph."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dsp_torch._wording import naming
from dsp_torch.data.checks.result import check_clock, check_field
from dsp_torch.data.field import Field
from dsp_torch.data.files.covariate_file import find_covariates
from dsp_torch.data.nodes.projection import field_in_degrees, in_one_system
from dsp_torch.data.nodes.sampling import join_nodes, sample_nodes
from dsp_torch.data.nodes.subsets import drop_empty_nodes, drop_unplaced_nodes, select_region
from dsp_torch.data.pipeline.binning import on_steps_of, to_field
from dsp_torch.data.pipeline.covariates import with_covariates
from dsp_torch.data.pipeline.join import joined_fields
from dsp_torch.data.pipeline.observations import Observations, joined
from dsp_torch.data.pipeline.repeats import one_for_each_time
from dsp_torch.data.pipeline.request import Parsed, Request
from dsp_torch.data.text import headings
from dsp_torch.data.text.times import zone_name
from dsp_torch.data.times.order import step_times
from dsp_torch.data.times.period import select_period

_NO_GRAPH = {
    "table": ". If it is a log, give --columns longitude=NAME latitude=NAME, or their numbers from 1",
    "array": ", or add edge_index [2, edges] or pos [node, 2]",
    "netcdf": ", or name the latitude and longitude with --columns longitude=NAME latitude=NAME",
}


def assemble(parts: Sequence[Parsed], request: Request, name: str, label: str | None = None) -> Field:
    """The field called `name`. Errors begin with any `label`, which says where the data are from."""
    source, kind = request.graph, parts[0].kind
    is_log = _are_logs(parts, request)
    graph = source.graph(request.neighbours) if is_log and source.given else None
    lists = [part.content for part in parts if isinstance(part.content, Observations)]
    readings = None
    with naming(label):
        if len(lists) == len(parts):
            readings = joined(lists, [part.name for part in parts]) if lists[1:] else lists[0]
            readings, graph = in_one_system(readings, request.crs, graph, source.crs)
            if headings.key(readings.rows.attrs.get("level", "")) in map(headings.key, request.select or ()):
                readings = replace(readings, rows=readings.rows.drop(columns="level", errors="ignore"))
            check_clock(readings.rows, request.period, name)
            field = to_field(readings, name, request.every, request.cell, graph, request.area)
        else:
            field = _joined_snapshots(parts, request, name)
        if request.period is not None:
            field = select_period(field, request.period)
        # In a single array, numbers that come round again may be hours of the day.
        field = on_steps_of(field, request.every, numbers_may_repeat=kind != "table" and not parts[1:])

    if graph is None and source.given:
        field = source.attach(field, ordered=not lists, unread=bool(request.covariates))
    elif kind == "netcdf":
        field = drop_unplaced_nodes(field)
    if request.crs is not None:
        with naming(label):
            field = field_in_degrees(field, source.crs or request.crs)
    has_edges = source.has_edges or field.graph.num_edges > 0
    if not has_edges and field.graph.pos is None:
        with naming(label):
            ways_in = "--nodes or --edges" if label else "it a graph"
            raise ValueError(f"there is no graph; give {ways_in}{_NO_GRAPH[kind]}")

    from_file = request.covariate_file and partial(
        find_covariates,
        request.covariate_file,
        field.graph,
        times=step_times(field),
        every=field.every,
        options=request.options,
    )
    of_nodes = source.covariates(request.covariates, field.graph.node_id)
    field, static = with_covariates(field, request.wanted, request.covariates, of_nodes, from_file or None)

    check_field(field, readings)
    if graph is None and request.area is None:  # A log keeps the given nodes and cells that it never passed.
        field = drop_empty_nodes(field, static.known)
    if request.region is not None:
        field = select_region(field, request.region)
    if request.num_nodes is not None:
        field = sample_nodes(field, request.num_nodes, request.neighbours, request.seed)
    elif not has_edges:
        with naming(label):
            field = join_nodes(field, np.arange(field.graph.num_nodes), request.neighbours)
    districts = source.labels(request.districts or "district", field.graph.node_id)
    if districts is None and request.districts is not None:
        raise ValueError(
            f"--districts: no node has a {request.districts!r}; name a column of --nodes, "
            "or an attribute of the nodes in GraphML"
        )
    return replace(static.put_on(field), zone=zone_name(request.options.offsets), districts=districts)


def _are_logs(parts: Sequence[Parsed], request: Request) -> bool:
    logs = [isinstance(part.content, Observations) and part.content.is_log for part in parts]
    if any(logs) and not all(logs):
        raise ValueError(
            f"{parts[logs.index(True)].name} is a log, but {parts[logs.index(False)].name} is not; "
            "files that are read together must be of one kind"
        )
    if request.cell is not None and not logs[0]:
        raise ValueError(f"cell is for a log with coordinates in its rows, which {parts[0].name} is not")
    if request.area is not None and (request.graph.given or not logs[0]):
        raise ValueError(
            "area makes the cells of a log that has no graph; to keep a box of nodes, give --region"
        )
    return logs[0]


def _joined_snapshots(parts: Sequence[Parsed], request: Request, name: str) -> Field:
    fields = []
    for content, _, kind in parts:
        if isinstance(content, Observations):
            content = to_field(content, name, request.every)
        # Contradictions wait until the period is known.
        fields.append(one_for_each_time(content, strict=False) if kind == "table" else content)
    field = joined_fields(fields, [part.name for part in parts]) if fields[1:] else fields[0]
    if not (field.graph.num_edges or request.graph.given) and any(one.graph.num_edges for one in fields):
        raise ValueError("no one file's edges cover all the nodes; give them with --edges")
    return replace(field, name=name)
