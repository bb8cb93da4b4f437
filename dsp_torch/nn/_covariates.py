"""Checks the covariates that a `Rollout` is given, and fills their gaps."""

from typing import Any

import torch
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.graph.gaps import fill_from_neighbours
from dsp_torch.nn._inputs import as_numbers


def checked_covariates(
    values: Any, graph: Graph, like: Tensor, runs: torch.Size, steps: int | None, last: Tensor | None
) -> Tensor:
    """`[*runs, steps, N, C]` without gaps; or with no `steps`, one step's `[*runs, N, C]`.

    Runs may share their covariates, and a 1 in place of N gives all nodes the same. A gap takes the node's
    `last` known value. Before any is known it takes the next, and failing that the neighbours' mean.
    """
    given, tail = (
        as_numbers("covariates", values, like),
        (*([] if steps is None else [steps]), graph.num_nodes),
    )
    count = last.shape[-1] if last is not None else given.shape[-1] if given.ndim else 0
    is_right = given.shape[-len(tail) - 1 :] in ((*tail, count), (*tail[:-1], 1, count))
    if not (count and is_right and given.shape[: -len(tail) - 1] in ((), runs)):
        wanted = ", ".join(map(str, [*runs, *tail, "C" if last is None else count]))
        raise ValueError(f"covariates must have shape [{wanted}], got {list(given.shape)}")
    series = given.expand(*runs, *tail, count)
    series = series[..., None, :, :] if steps is None else series
    if given.isnan().any():
        series = _filled(series, last, graph)
    return series[..., 0, :, :] if steps is None else series


def covariates_keyword(covariates: Tensor | None) -> dict[str, Any]:
    """An estimator gets the keyword only if there is something to pass."""
    return {} if covariates is None else {"covariates": covariates}


def _filled(series: Tensor, last: Tensor | None, graph: Graph) -> Tensor:
    snapshots = list(series.unbind(-3))
    for order in range(len(snapshots)), reversed(range(len(snapshots))):
        for step in order:
            if last is not None:
                snapshots[step] = snapshots[step].where(~snapshots[step].isnan(), last)
            last = snapshots[step]
    series = torch.stack(snapshots, -3)
    if (absent := series[..., 0, :, :].isnan().all(-2)).any():
        raise ValueError(f"covariate {int(absent.nonzero()[0, -1])} holds nothing but NaN; leave it out")
    return fill_from_neighbours(series.mT, graph).mT
