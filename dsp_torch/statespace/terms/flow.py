"""A vector autoregression of the leading modes, which tells upstream from downstream."""

import torch
from torch import Tensor

from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms.hyperparameters import log_parameter
from dsp_torch.statespace.terms.term import DenseBlock, Term


class Flow(Term):
    """The history's leading modes U, with their fitted dynamics: Cov(x(t + l), x(t)) = w · U AˡΣ Uᵀ."""

    def __init__(self, spacing: float) -> None:
        super().__init__()
        self.log_weight = log_parameter(0.3)

    def applies(self, setting: Setting) -> bool:
        return setting.autoregression is not None

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        assert setting.autoregression is not None
        lags, left, right = a.lags(b), a.nodes.modes, b.nodes.modes
        ahead = setting.autoregression.autocovariances(int(lags.abs().max()) + 1, left.shape[-1]).to(left)
        table = left @ (torch.cat([ahead[1:].flip(0).mT, ahead]) @ right.T)
        # One flat index is several times faster than three.
        entry = ((lags + len(ahead) - 1) * len(left) + a.node[:, None]) * len(right) + b.node
        return self.log_weight.exp() * table.take(entry)

    def variance(self, points: Points, setting: Setting) -> Tensor:
        _, covariance, loadings, _ = self.state_block(points.nodes, points.nodes, setting, 0)
        return (loadings @ covariance.to(loadings) * loadings).sum(-1)[points.node]

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> DenseBlock:
        fitted = setting.autoregression
        assert fitted is not None
        loadings = torch.nn.functional.pad(nodes.modes, (0, len(fitted.transition) - nodes.modes.shape[-1]))
        return DenseBlock(fitted.transition, fitted.covariance, (self.log_weight / 2).exp() * loadings)
