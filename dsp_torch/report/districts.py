"""Each district's mean with its interval, from joint draws of the field."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsp_torch._checks import on_host

FEWEST_DRAWS = 20
"""The range of fewer draws holds the truth no more than 90% of the time."""


def district_means(samples: Any, districts: Any, estimate: Any = None) -> pd.DataFrame:
    """The mean over each district's nodes with its 90% interval, at each step and over all the steps.

    Args:
        samples: At least 20 joint draws of one variable, `[n, T, N]`, such as `result.samples`.
        districts: Each node's district, `[N]`. A node with `""`, `None` or NaN is in none.
        estimate: `[T, N]`. If given, the means are its own, which have no sampling error.

    Returns:
        The columns `district`, `nodes`, `period`, `step`, `mean`, `low` and `high`. Each district has a row
        whose `period` is `"whole"`, without a `step`, and then one for each step, whose `period` is `"step"`.
    """
    samples, estimate = np.asarray(on_host(samples)), on_host(estimate)
    if samples.ndim != 3:
        raise ValueError(
            f"samples must be [draws, steps, nodes], as reconstruct(x, samples=100) gives for one run and "
            f"one variable, got shape {list(samples.shape)}"
        )
    if np.shape(districts) != samples.shape[2:]:
        raise ValueError(f"districts must have shape [{samples.shape[2]}], got {list(np.shape(districts))}")
    if estimate is not None and np.shape(estimate) != samples.shape[1:]:
        raise ValueError(f"estimate must be {list(samples.shape[1:])}, got {list(np.shape(estimate))}")
    groups = Districts(districts)
    return groups.table(groups.means(samples), None if estimate is None else np.asarray(estimate))


class Districts:
    """The D districts of N nodes, in the order of their first nodes."""

    def __init__(self, of_nodes: Any) -> None:
        labels = pd.Series(list(on_host(of_nodes)), dtype=object)
        district, names = pd.factorize(labels.mask(labels == ""))
        if not len(names):
            raise ValueError("no node has a district")
        node = np.flatnonzero(district >= 0)
        self.names, self.sizes = np.asarray(names, object), np.bincount(district[node])
        self._weights = sparse.csr_array(
            (1 / self.sizes[district[node]], (district[node], node)), (len(names), len(labels))
        )

    def means(self, fields: np.ndarray) -> np.ndarray:
        """From `[n, T, N]` to `[n, T, D]`, one field at a time, since the product makes a copy."""
        return np.stack([(self._weights @ field.T).T for field in fields])

    def table(self, draws: np.ndarray, estimate: np.ndarray | None = None) -> pd.DataFrame:
        """That of `district_means`, from the `means` of the draws."""
        if len(draws) < FEWEST_DRAWS:
            raise ValueError(f"a 90% interval needs at least {FEWEST_DRAWS} draws, got {len(draws)}")
        draws = _with_whole_period(draws)
        mean = (draws if estimate is None else _with_whole_period(self.means(estimate[None]))).mean(0)
        # A further draw falls between these quantiles 90% of the time, however few draws there are.
        low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
        district, row = np.indices(mean.T.shape).reshape(2, -1)
        columns = {"district": self.names[district], "nodes": self.sizes[district]}
        columns |= {"period": np.where(row, "step", "whole")}
        table = pd.DataFrame(columns).assign(step=pd.Series(row - 1, dtype="Int64").mask(row == 0))
        return table.assign(mean=mean.T.ravel(), low=low.T.ravel(), high=high.T.ravel())


def _with_whole_period(means: np.ndarray) -> np.ndarray:
    return np.concatenate([means.mean(1, keepdims=True), means], 1)
