"""The effects of covariates."""

import math

import torch
from torch import Tensor, nn

from dsp_torch._linalg import at_least, identity_like, precise
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms.term import CoefficientBlock, Term

_SHARES, _LIFETIME = (0.1, 0.05), 4.0  # Of the field's variance, for the constant and the changing part.
_LEAST_VARIANCE = 1e-4


class Regression(Term):
    """D(t, n) · (b + c(t)): departures of the coefficients from their first estimate.

    b is constant and c is AR(1). Each feature has variances of its own, so a useless one is switched off.
    """

    def __init__(self, spacing: float) -> None:
        super().__init__()

    def resize(self, variables: int, features: int) -> None:
        if features:
            shares = torch.tensor(_SHARES, device="cpu")[:, None].repeat(1, variables * features)
            self.log_variances = nn.Parameter((shares / features).log())
            self.log_lifetime = nn.Parameter(torch.tensor(math.log(_LIFETIME), device="cpu"))

    def applies(self, setting: Setting) -> bool:
        return setting.slopes is not None

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        assert a.regressors is not None
        assert b.regressors is not None
        constant, changing = (a.regressors * self._variances()[:, None]) @ b.regressors.T
        return constant + changing * at_least(a.lags(b).abs() / -self.log_lifetime.exp(), -30).exp()

    def variance(self, points: Points, setting: Setting) -> Tensor:
        assert points.regressors is not None
        return points.regressors.square() @ self._variances().sum(0)

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> CoefficientBlock:
        stds, persistence = precise(self._variances().sqrt()), precise(-1 / self.log_lifetime.exp()).exp()
        transition = torch.cat([torch.ones_like(stds[0]), persistence.expand_as(stds[1])]).diag()
        return CoefficientBlock(transition, identity_like(transition), torch.cat(list(stds.diag_embed()), 1))

    def _variances(self) -> Tensor:
        return self.log_variances.exp() + _LEAST_VARIANCE / self.log_variances.shape[1]
