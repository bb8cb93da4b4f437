"""Covariates as regressors: the rows D of the observation equation y = Hz + Db."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import precise, rows_at


@dataclass(frozen=True)
class CovariateMoments:
    """The count of steps, and each node's mean and variance `[..., N, C]` of the changing covariates."""

    count: int
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, series: Tensor) -> "CovariateMoments":
        """The moments of covariates `[..., T, N, C]`."""
        variance, mean = torch.var_mean(series.detach(), -3, correction=0)
        return cls(series.shape[-3], mean, variance)

    def after(self, covariates: Tensor) -> "CovariateMoments":
        """With one more step `[..., N, C]`, by Welford's update."""
        share, change = 1 / (self.count + 1), covariates.detach() - self.mean
        variance = (1 - share) * (self.variance + share * change**2)
        return CovariateMoments(self.count + 1, self.mean + share * change, variance)


@dataclass(frozen=True)
class Regressors:
    """Standardises C changing and S static covariates into F = 2C + S features for each of V variables.

    A changing covariate gives two, since they can act quite differently: its departure from its node's
    mean, and that mean.

    Attributes:
        usual: Each node's mean of the changing covariates, `[..., N, C]`.
        static: The features that do not change: the static covariates, then `usual`, `[..., N, S + C]`.
        weight: One over the standard deviation of each feature, or 0 if it never varies, `[..., F]`.
        variables: V.
    """

    usual: Tensor
    static: Tensor
    weight: Tensor
    variables: int

    @classmethod
    def of(
        cls, static: Tensor | None, moments: CovariateMoments | None, variables: int, like: Tensor
    ) -> "Regressors | None":
        """A single run's, or `None` if there are no covariates of either kind."""
        if moments is None:
            if static is None:
                return None
            moments = CovariateMoments(0, *[like.new_zeros(len(static), 0)] * 2)
        fixed = precise(moments.mean)
        fixed = fixed if static is None else torch.cat([static.to(fixed), fixed], 1)
        spread, level = torch.std_mean(fixed, 0, correction=0)
        spread = torch.cat([precise(moments.variance).mean(0).sqrt(), spread])
        size = torch.cat([precise(moments.mean).abs().mean(0), level.abs()])
        weight = (1 / spread).where(spread > 10 * torch.finfo(like.dtype).eps * size, 0)
        standardised = (fixed - level) * weight[moments.mean.shape[1] :]
        return cls(moments.mean.to(like), standardised.to(like), weight.to(like), variables)

    @property
    def changing(self) -> int:
        """C, the number of covariates that change in time."""
        return self.usual.shape[-1]

    @property
    def count(self) -> int:
        """F·V, the number of coefficients."""
        return self.weight.shape[-1] * self.variables

    def features(self, nodes: Tensor, covariates: Tensor | None) -> Tensor:
        """`[..., M, F]` at `nodes`, from their `covariates` `[..., M, C]` or else from their usual ones."""
        usual = rows_at(self.usual, nodes)
        departures = torch.zeros_like(usual) if covariates is None else covariates - usual
        departures = departures * self.weight[..., None, : self.changing]
        return torch.cat([departures, rows_at(self.static, nodes)], -1)

    def rows(self, points: Tensor, covariates: Tensor | None) -> Tensor:
        """D `[..., M, V·F]`: each point's features, in the columns of its own variable."""
        features = self.features(points // self.variables, covariates)
        if self.variables == 1:
            return features
        own = points[..., None] % self.variables == torch.arange(self.variables, device=points.device)
        return (own[..., None] * features[..., None, :]).flatten(-2)

    def everywhere(self, covariates: Tensor | None) -> Tensor:
        """D at all points, `[..., N·V, V·F]`, from one step's `covariates` `[..., N, C]`."""
        *runs, nodes, _ = self.usual.shape
        points = torch.arange(nodes * self.variables, device=self.usual.device).expand(*runs, -1)
        each = None if covariates is None else covariates.repeat_interleave(self.variables, -2)
        return self.rows(points, each)
