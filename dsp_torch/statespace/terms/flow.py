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
        (times, slot), right = a.time.unique(return_inverse=True), b.nodes.modes
        lags, modes = times[:, None] - b.time, right.shape[-1]
        ahead = setting.autoregression.autocovariances(int(lags.abs().max()) + 1, modes).to(right)
        # The covariance of each point of b with the amplitudes at each of a's steps, `[steps, B, r]`.
        table = right @ torch.cat([ahead[1:].flip(0).mT, ahead]).flatten(0, 1).T
        entry = lags + (b.node * (2 * len(ahead) - 1) + len(ahead) - 1)
        amplitudes = table.view(-1, modes).index_select(0, entry.flatten()).view(*lags.shape, modes)
        # The points of a are packed step by step, so that one batched product serves them all.
        place = torch.nn.functional.one_hot(slot).cumsum(0).gather(1, slot[:, None])[:, 0] - 1
        width = int(place.max()) + 1
        packed = right.new_zeros(len(times), width, modes).index_put((slot, place), a.nodes.modes[a.node])
        rows = (packed @ amplitudes.mT).flatten(0, 1).index_select(0, slot * width + place)
        return self.log_weight.exp() * rows

    def variance(self, points: Points, setting: Setting) -> Tensor:
        _, covariance, loadings, _ = self.state_block(points.nodes, points.nodes, setting, 0)
        return (loadings @ covariance.to(loadings) * loadings).sum(-1)[points.node]

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> DenseBlock:
        fitted = setting.autoregression
        assert fitted is not None
        loadings = torch.nn.functional.pad(nodes.modes, (0, len(fitted.transition) - nodes.modes.shape[-1]))
        return DenseBlock(fitted.transition, fitted.covariance, (self.log_weight / 2).exp() * loadings)
