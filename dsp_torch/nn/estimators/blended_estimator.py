"""The tracker's filter and a recurrent network, side by side."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dsp_torch.nn.estimators.filter_wrapper import FilterWrapper
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

_BLOCKS, _LARGEST_SHARE = 8, 0.6


@dataclass(frozen=True, kw_only=True)
class BlendedBelief(KalmanBelief):
    """The filter's belief, with the network's beside it.

    Attributes:
        second: The network's.
        urgency: A factor on the worth of a reading at each node, `[..., N]`.
    """

    second: Belief
    urgency: Tensor | None = None

    def worth_at(self, nodes: Tensor) -> Tensor:
        return super().worth_at(nodes) * (1 if self.urgency is None else self.urgency.gather(-1, nodes))


class BlendedEstimator(FilterWrapper):
    """x̂ = (1 − w)·filter + w·network. The two err differently, so a mixture can beat both.

    The network is trained on its own, which is far cheaper than through the filter. The share w starts
    at 0 and is set by `weigh`. Deviations and forecasts are the filter's. Moves lean, as far as w trusts
    the network, to where it is less sure than the filter: it can see a jam, which no Gaussian variance does.

    Args:
        estimator: The filter.
        network: Any other estimator, such as a `RecurrentEstimator`.
    """

    share: Tensor

    def __init__(self, estimator: KalmanEstimator, network: Estimator) -> None:
        super().__init__(estimator)
        self.network = network
        self.needs_snapshots = network.needs_snapshots
        self.register_buffer("share", torch.zeros(()))

    def start(self, history: Tensor, sensing: ChebFilter) -> BlendedBelief:
        return _paired(self.estimator.start(history, sensing), self.network.start(history, sensing))

    def forward(  # type: ignore[override]
        self,
        belief: BlendedBelief,
        positions: Tensor,
        readings: Tensor,
        noise_std: Tensor | None = None,
        sensor: Tensor | None = None,
    ) -> BlendedBelief:
        first = self.estimator.read(belief, positions, readings, noise_std, sensor)
        second = self.network(belief.second, positions, readings.masked_fill(first.suspect, torch.nan))
        estimate = self.estimator.bounded(first.estimate + self.share * (second.estimate - first.estimate))
        std = second.std
        urgency = None if std is None else (std / first.std) ** (2 * self.share)
        return replace(_paired(first, second), estimate=estimate, urgency=urgency)

    def wait(self, belief: BlendedBelief, steps: int) -> BlendedBelief:  # type: ignore[override]
        return _paired(self.estimator.wait(belief, steps), self.network.wait(belief.second, steps))

    def learn(self, belief: BlendedBelief, sensing: ChebFilter) -> BlendedBelief:  # type: ignore[override]
        return _paired(self.estimator.learn(belief, sensing), self.network.learn(belief.second, sensing))

    @torch.no_grad()
    def weigh(self, errors: list[tuple[Tensor, Tensor]]) -> None:
        """Set w from the filter's and the network's errors `[..., T, N]` on episodes that neither has seen.

        It is the least-squares w less its standard error, so that a network that only got lucky has no say.
        """
        sums = []
        for first, second in errors:
            gap, size = (first - second).nan_to_num(), first.square().nanmean() * first.numel()
            blocks = zip(*(x.tensor_split(_BLOCKS, -2) for x in (first.nan_to_num(), gap)), strict=True)
            sums += [torch.stack([(own * part).sum(), part.square().sum()]) / size for own, part in blocks]
        agreement, energy = torch.stack(sums).unbind(-1)
        best = agreement.sum() / energy.sum()
        doubt = (agreement - best * energy).norm() / energy.sum()
        self.share.copy_((best - doubt).nan_to_num().clamp(0, _LARGEST_SHARE))


def _paired(first: KalmanBelief, second: Belief) -> BlendedBelief:
    parts: dict[str, Any] = vars(first) | {"second": second}
    return BlendedBelief(**parts)
