"""Judging a map without ground truth, on readings that it was not shown."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dsp_torch.report.metrics import Z_90

_SHARE = 0.1
_FEWEST_READINGS = 30
_CHECKED_STEPS, _CHECKED_READINGS = 200, 3000
_DISTRICTS, _TRIP_STEPS, _FEWEST_STRETCHES = 4, 4, 20


class HeldOut(NamedTuple):
    """For each hidden reading: its value, the map's, their expected difference, and a plain estimate."""

    reading: np.ndarray
    estimate: np.ndarray
    std: np.ndarray
    baseline: np.ndarray

    @property
    def covered(self) -> np.ndarray:
        return np.abs(self.estimate - self.reading) <= Z_90 * self.std

    def among(self, chosen: np.ndarray) -> "HeldOut":
        return HeldOut(*(column[chosen] for column in self))

    def metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = {"readings": len(self.reading), "coverage_90": float(self.covered.mean())}
        for prefix, estimate in (("", self.estimate), ("baseline_", self.baseline)):
            error = np.abs(estimate - self.reading).astype(float)
            metrics |= {
                f"{prefix}rmse": float(np.sqrt(np.mean(error**2))),
                f"{prefix}mae": float(error.mean()),
            }
        return metrics


def checked_steps(x: np.ndarray) -> range:
    """The period to check: all of a short log `[T, N]`, and the best-read stretch of a long one."""
    counts = (~np.isnan(x)).sum(1)
    busy = np.flatnonzero(counts)
    # A thin log needs a longer stretch to give enough readings.
    length = max(_CHECKED_STEPS, _CHECKED_READINGS * len(busy) // max(int(counts.sum()), 1))
    if len(busy) <= length:
        return range(len(x))
    first = int(np.convolve(counts[busy], np.ones(length), "valid").argmax())
    return range(busy[first], busy[first + length - 1] + 1)


def hold_out(x: np.ndarray, seed: int, points: np.ndarray | None = None) -> np.ndarray:
    """A mask of a tenth of the values in `x` `[T, N]`, or of none if they are very few.

    A value hidden alone is given away by its vehicle's readings just before and after. So up to half are
    all the readings of some nodes, and the rest are trips: a few steps of one district of the `points`.
    """
    (step, node), hidden = (~np.isnan(x)).nonzero(), np.zeros(x.shape, bool)
    if len(step) < _FEWEST_READINGS:
        return hidden
    rng, wanted, counts = np.random.default_rng(seed), round(_SHARE * len(step)), np.bincount(node)
    places = rng.permutation(np.flatnonzero((counts > 0) & (counts <= wanted / 2)))
    at_place = np.isin(node, places[counts[places].cumsum() <= wanted / 2])

    district = np.zeros_like(node)
    if points is not None:
        district = KDTree(points[rng.choice(node, _DISTRICTS)]).query(points)[1][node]
    length = int(np.clip(len(np.unique(step)) // _FEWEST_STRETCHES, 1, _TRIP_STEPS))
    trip = step // length * _DISTRICTS + district
    order = np.where(at_place, -1, rng.permutation(trip.max() + 1)[trip])
    chosen = order.argsort(kind="stable")[:wanted]
    hidden[step[chosen], node[chosen]] = True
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
