"""Judging a map without ground truth, on readings that it was not shown."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsp_torch.report.metrics import Z_90

_SHARE = 0.1
_FEWEST_READINGS = 30


class HeldOut(NamedTuple):
    """For each hidden reading: its value, the map's, their expected difference, and a plain estimate."""

    reading: np.ndarray
    estimate: np.ndarray
    std: np.ndarray
    baseline: np.ndarray

    @property
    def covered(self) -> np.ndarray:
        return np.abs(self.estimate - self.reading) <= Z_90 * self.std

    def metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = {"readings": len(self.reading), "coverage_90": float(self.covered.mean())}
        for prefix, estimate in (("", self.estimate), ("baseline_", self.baseline)):
            error = np.abs(estimate - self.reading).astype(float)
            metrics |= {
                f"{prefix}rmse": float(np.sqrt(np.mean(error**2))),
                f"{prefix}mae": float(error.mean()),
            }
        return metrics


def hold_out(x: np.ndarray, seed: int) -> np.ndarray:
    """A mask of a random tenth of the values in `x`, or of none if they are very few."""
    known, hidden = np.flatnonzero(~np.isnan(x)), np.zeros(x.shape, bool)
    if len(known) >= _FEWEST_READINGS:
        chosen = np.random.default_rng(seed).choice(known, round(_SHARE * len(known)), replace=False)
        hidden.flat[chosen] = True
    return hidden


def plain_estimate(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """At the `wanted` entries of `x` `[T, N]`: the step's mean, plus how far the node usually lies from it.

    A step without readings takes its mean from the steps around it.
    """
    step, node = np.nonzero(~np.isnan(x))
    values = pd.Series(x[step, node])
    means = values.groupby(step).mean()
    level = np.interp(np.arange(len(x)), means.index, means)
    offset = (values - level[step]).groupby(node).mean().reindex(range(x.shape[1]), fill_value=0).to_numpy()
    step, node = wanted.nonzero()
    return level[step] + offset[node]
