"""Setting a field's covariates apart from its variables, and gathering those that are given elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp_torch._wording import listed
from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.wanted import Wanted
from dsp_torch.graph import Graph

Columns = Mapping[str, np.ndarray]
"""Covariates by name: `[N]` for a static one, and `[T, N]` for one that may change."""


class Static(NamedTuple):
    """Static covariates that wait for the final edges, since a gap takes the mean of its neighbours."""

    graph: Graph
    columns: Columns

    @property
    def known(self) -> np.ndarray:
        """Which nodes have any."""
        table = np.reshape(list(self.columns.values()), (-1, self.graph.num_nodes))
        return np.asarray(~np.isnan(table).all(axis=0))

    def put_on(self, field: Field) -> Field:
        """`field`, whose nodes are some of `graph`'s, with these after any that its graph has."""
        if not self.columns:
            return field
        rows, own = self.graph.index_of(field.graph.node_id), field.graph.covariates
        if empty := [name for name, values in self.columns.items() if np.isnan(values[rows]).all()]:
            raise ValueError(f"the covariate {listed(empty)} has no value at any node of {field.name}")
        table = [*(() if own is None else own.numpy(force=True).T), *(x[rows] for x in self.columns.values())]
        names, count = field.covariate_names, len(table) - len(self.columns)
        return replace(
            field,
            graph=field.graph.with_covariates(np.column_stack(table)),
            covariate_names=(*names[:count], *self.columns, *names[count:]),
        )


def with_covariates(
    field: Field,
    wanted: Wanted,
    names: Sequence[str],
    of_nodes: Columns,
    from_file: Callable[[Sequence[str]], Columns] | None = None,
) -> tuple[Field, Static]:
    """The field of the wanted variables with its changing covariates, and the static ones.

    Args:
        field: As the readers made it for `wanted`.
        names: All the covariates, in order.
        of_nodes: The covariates that came with the graph.
        from_file: Looks up the names that neither the graph nor the source has.
    """
    field, found = _set_apart(field, wanted)
    found |= of_nodes
    if from_file is not None and (rest := [name for name in names if name not in found]):
        found |= from_file(rest)
    if absent := [name for name in names if name not in found or np.isnan(found[name]).all()]:
        raise ValueError(
            f"{field.name} has no values of the covariate {listed(absent)} at its nodes and times; "
            "name a column of the nodes file, a column or variable of the data, or one of --covariate-file"
        )
    columns = {name: _without_time(found[name]) for name in names}
    if changing := {name: values for name, values in columns.items() if values.ndim == 2}:
        own = () if field.covariates is None else np.moveaxis(field.covariates, -1, 0)
        field = replace(
            field,
            covariates=np.stack([*own, *changing.values()], axis=-1),
            covariate_names=(*field.covariate_names, *changing),
        )
    return field, Static(field.graph, {name: columns[name] for name in names if name not in changing})


def _set_apart(field: Field, wanted: Wanted) -> tuple[Field, dict[str, np.ndarray]]:
    """The field without the covariates that were read as its last variables, and those that have values."""
    count = len(wanted.variables) or 1
    if wanted.is_plain or field.variables[count:] != wanted.covariates or not field.variables:
        return field, {}
    read = ~np.isnan(field.x).all(axis=(0, 1))
    if absent := [name for name, has in zip(wanted.variables, read, strict=False) if not has]:
        raise ValueError(f"--variable: {field.name} has no values of {listed(absent)}; check the spelling")
    found = {name: field.x[..., i] for i, name in enumerate(wanted.covariates, count) if read[i]}
    log = field.log
    if log is not None:
        log = log[log.variable < count]
        for name, values in found.items():
            # Fixed stations fill most of the table; a moving fleet leaves it mostly empty.
            if np.isnan(_without_time(values)).mean() > 0.5 and _is_mobile(field):
                raise ValueError(
                    f"the covariate {name!r} of {field.name} is known only where the vehicles were; give it "
                    "for every node with --covariate-file or --nodes, or read it as another --variable"
                )
    kept = {"variables": field.variables[:count], "variable_units": field.variable_units[:count]}
    field = replace(field, x=np.ascontiguousarray(field.x[..., :count]), log=log, **kept)  # type: ignore[arg-type]
    if wanted.variables:
        return field, found
    return replace(field.of_variable(0), variable=field.variable), found


def _is_mobile(field: Field) -> bool:
    """Whether a sensor visits several nodes. A log without names is taken to be such a sensor's."""
    assert field.log is not None
    sensor, node = field.log.sensor, field.log.node
    if sensor is None:
        return True
    _, first, number = np.unique(sensor, return_index=True, return_inverse=True)
    return bool((node != node[first][number]).any())


def _without_time(values: np.ndarray) -> np.ndarray:
    """`[N]`, if the values were seen to repeat and never to change at a node."""
    if values.ndim == 1 or (~np.isnan(values)).sum(axis=0).max() < min(2, len(values)):
        return values
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return low if np.array_equal(low, high, equal_nan=True) else values
