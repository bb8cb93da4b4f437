"""A dry run of the tracker on snapshots that its patterns have not seen."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dsp_torch.prior.covariance import Knobs, site_covariances, variances
from dsp_torch.prior.cycle import waves
from dsp_torch.prior.patterns import PatternFinder
from dsp_torch.prior.sites import Sites

_LONGEST_EPISODE, _MOST_SENSORS, _MOST_READINGS = 32, 40, 320


class Losses(NamedTuple):
    """How an episode went; lower is better.

    Attributes:
        error: The log MSE at the unread sites.
        readings: Twice the negative log-likelihood of a reading, given the earlier ones.
        field: The same for an unread site at one step, which judges the standard deviations.
    """

    error: Tensor
    readings: Tensor
    field: Tensor


class Rehearsal:
    """Learns patterns from the `known` rows of `x` `[H, S]`, and tracks the `unseen` rows in their order.

    The filter is evaluated as one Gaussian regression on an episode's readings. That gives the same
    estimates as stepping through it, for far less work when episodes are short.
    """

    def __init__(
        self,
        x: Tensor,
        known: Tensor,
        unseen: Tensor,
        sites: Sites,
        sensors: int,
        noise_std: float,
        frequency: float,
    ) -> None:
        finder = PatternFinder(x[known], known.to(x), frequency, noise_std)
        self.sites, self.patterns, self.variance = (
            sites,
            finder(x[known], sites.places[:, sites.nodes]),
            finder.variance,
        )
        unit = finder.variance**0.5
        self.cycle = waves(unseen, x.new_tensor(frequency)) @ self.patterns.cycle / unit
        self.anomaly = (x[unseen] - self.patterns.mean) / unit - self.cycle
        self.noise = noise_std**2 / finder.variance

        total = site_covariances(Knobs.initial(), sites, self.patterns, torch.arange(len(sites))).sum(0)
        posts = _best_posts(total, self.noise, min(sensors, _MOST_SENSORS, max(1, len(sites) // 2)))
        near = (sites.weights + torch.eye(len(sites)))[posts] > 0
        self.beats = [row.nonzero()[:, 0].numpy() for row in near]

    def run(self, knobs: Knobs, rng: np.random.Generator) -> Losses:
        """A random episode in which each sensor wanders around a good post."""
        length = min(len(self.anomaly), _LONGEST_EPISODE, _MOST_READINGS // len(self.beats))
        first, probe = (
            int(rng.integers(len(self.anomaly) - length + 1)),
            int(rng.integers(length // 3, length)),
        )
        path = torch.from_numpy(np.stack([rng.choice(beat, length) for beat in self.beats], axis=1))
        estimate, variance, surprise = self.track(knobs, first, path, probe)
        # At a site just read, following the noise would count as accuracy.
        squared = (estimate - self.anomaly[first : first + length]).square().scatter(1, path, self.noise)
        spread = variance + self.noise
        error = ((squared.mean() + 1e-3 * self.noise) * self.variance).log()
        return Losses(error, surprise, (squared[probe] / spread + spread.log()).mean())

    def track(self, knobs: Knobs, first: int, path: Tensor, probe: int) -> tuple[Tensor, Tensor, Tensor]:
        """Along a path `[T, K]`: the estimates, their variances at step `probe`, and `Losses.readings`."""
        steps = torch.arange(len(path))
        anomaly, cycle = self.anomaly[first + steps], self.cycle[first + steps]
        when, where = steps.repeat_interleave(path.shape[1]), path.flatten()
        visited, visit = where.unique(return_inverse=True)
        spatial = site_covariances(knobs, self.sites, self.patterns, visited)
        fading = knobs.persistence[:, None, None] ** (steps[:, None] - when).abs()
        parts, wander = fading[:-1], knobs.cycle_variance.exp() * fading[-1] * cycle[when, where]

        gram = (spatial[:, where][..., visit] * parts[:, when]).sum(0) + wander[when] * cycle[
            when, where, None
        ]
        root = torch.linalg.cholesky(gram + self.noise * torch.eye(len(when)))
        innovations = torch.linalg.solve_triangular(root, anomaly[when, where, None], upper=False)
        # Dropping the later innovations leaves each step's estimate with the readings up to that step.
        weights = torch.linalg.solve_triangular(root.T, innovations * (when[:, None] <= steps), upper=True).T
        by_site = spatial.new_zeros(*parts.shape[:2], len(visited)).index_add(2, visit, parts * weights)
        estimate = (by_site @ spatial.mT).sum(0) + (wander * weights).sum(1, keepdim=True) * cycle

        read = (probe + 1) * path.shape[1]
        cross = (spatial.mT[:, visit[:read]] * parts[:, probe, :read, None]).sum(0)
        cross = cross + wander[probe, :read, None] * cycle[probe]
        explained = torch.linalg.solve_triangular(root[:read, :read], cross, upper=False).square().sum(0)
        variance = (
            variances(knobs, self.patterns) + knobs.cycle_variance.exp() * cycle[probe] ** 2 - explained
        )
        return estimate, variance, innovations.square().mean() + 2 * root.diagonal().log().mean()


def _best_posts(covariance: Tensor, noise: float, count: int) -> list[int]:
    """Sites that, added one at a time, most lower the total variance."""
    posts = []
    for _ in range(count):
        spread = covariance.diagonal() + noise
        post = int((covariance.square().sum(0) / spread).argmax())
        posts.append(post)
        covariance = covariance - covariance[post].outer(covariance[post]) / spread[post]
    return posts
