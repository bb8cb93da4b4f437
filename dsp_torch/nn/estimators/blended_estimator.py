"""The tracker's filter and a recurrent network, side by side."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dsp_torch.nn.estimators.block_ratio import block_ratio
from dsp_torch.nn.estimators.filter_wrapper import FilterWrapper
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.readings import Readings, as_points, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

_LARGEST_SHARE = 0.6
_LEAST_SHARE = 0.1  # Less would gain nothing, and would still change the moves.
_LEAST_T, _MEMORY = 2.5, 5000  # A t-statistic; and a number of readings.


@dataclass(frozen=True, kw_only=True)
class BlendedBelief(KalmanBelief):
    """The filter's belief, with the network's beside it.

    Attributes:
        score_weight: A factor on the score of a reading at each node, `[..., N]`.
        filtered: The filter's own estimate.
        sums: Exponentially weighted sums of ed, d² and (ed)², `[..., 3]`, where e and d are a reading and the
            network's estimate, each less the filter's last estimate. A d beyond the filter's usual error
            counts for less. Without the sums, w is `share`.
    """

    network: Belief
    score_weight: Tensor | None = None
    filtered: Tensor | None = None
    sums: Tensor | None = None

    def weight_at(self, nodes: Tensor) -> Tensor:
        factor = 1 if self.score_weight is None else self.score_weight.gather(-1, nodes)
        return super().weight_at(nodes) * factor


class BlendedEstimator(FilterWrapper):
    """x̂ = (1 − w)·filter + w·network. Their errors differ, so a mixture can beat both.

    The network is trained alone, which is far cheaper than through the filter, and validation sets `share`,
    the upper limit of w. As a field can change afterwards, w is the regression coefficient Σed / Σd² of the
    run's own readings (see `BlendedBelief.sums`), and 0 until that is significant.

    Standard deviations and forecasts are the filter's. In proportion to w, moves favour nodes where the
    network is less certain than the filter, since its variance can depend on what was read.

    Args:
        estimator: The filter.
        network: Any other estimator, such as a `RecurrentEstimator`.
    """

    share: Tensor

    def __init__(self, estimator: KalmanEstimator, network: Estimator) -> None:
        super().__init__(estimator)
        self.network = network
        self.needs_snapshots, self.takes_log = network.needs_snapshots, False
        if network.num_variables != estimator.num_variables:
            raise ValueError(f"{type(network).__name__} must have the filter's number of variables")
        self.register_buffer("share", torch.zeros(()))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.share.zero_()

    def extra_repr(self) -> str:
        return f"share={self.share.item():.4g}"

    def start(self, history: Tensor, sensing: ChebFilter, **known: Any) -> BlendedBelief:
        kalman = self.estimator.start(history, sensing, **known)
        network = self.network.start(history, sensing, **self._for_network(known))
        sums = kalman.variance_scale.new_zeros(*kalman.variance_scale.shape, 3)
        return BlendedBelief(**vars(kalman), network=network, filtered=kalman.estimate, sums=sums)

    @takes_readings
    def forward(self, belief: BlendedBelief, readings: Readings) -> BlendedBelief:
        kalman = self.estimator.read(belief, readings)
        trusted = readings.values.masked_fill(kalman.suspect, torch.nan)
        network = self.network.read(belief.network, replace(readings, values=trusted, noise_std=None))
        kalman_std = kalman.std
        sums = _updated_sums(belief, readings.nodes, trusted, kalman_std, self.num_variables or 1)
        share, std = self._weight(sums), network.std
        return replace(
            _with_both(belief, kalman, network),
            estimate=self.estimator.bounded(kalman.estimate + share * (network.estimate - kalman.estimate)),
            score_weight=None if std is None else (std / kalman_std) ** (2 * share),
            filtered=kalman.estimate,
            sums=sums,
        )

    def wait(self, belief: BlendedBelief, steps: int) -> BlendedBelief:  # type: ignore[override]
        kalman = self.estimator.wait(belief, steps)
        return _with_both(belief, kalman, self.network.wait(belief.network, steps))

    def learn(self, belief: BlendedBelief, sensing: ChebFilter, **known: Any) -> BlendedBelief:  # type: ignore[override]
        kalman = self.estimator.learn(belief, sensing, **known)
        return _with_both(
            belief, kalman, self.network.learn(belief.network, sensing, **self._for_network(known))
        )

    @property
    def trained_part(self) -> Estimator:
        """The estimator that training on windows runs in place of this one."""
        return self.network

    def network_estimates(
        self, start: BlendedBelief, positions: Tensor, field: Tensor, covariates: Tensor | None = None
    ) -> Tensor:
        """The network's own estimates `[..., T, N·V]` of a `field` that is read at the given `positions`."""
        belief, estimates = start.network, []
        for step, snapshot in enumerate(field.unbind(-2)):
            points = as_points(positions[..., step, :], self.num_variables)
            known = None if covariates is None else covariates[..., step, :, :]
            belief = self.network.read(
                belief, Readings(points, snapshot.gather(-1, points), covariates=known)
            )
            estimates.append(belief.estimate)
        return torch.stack(estimates, -2)

    @torch.no_grad()
    def weigh(self, errors: list[tuple[Tensor, Tensor]]) -> None:
        """Set `share` from the filter's and the network's errors `[..., T, N]` on held-out episodes.

        It is the least-squares w less its standard error, so that a gain by chance earns no weight.
        """
        weight, error = block_ratio((own * (own - other), (own - other) ** 2, own) for own, other in errors)
        self.share.copy_((weight - error).nan_to_num().clamp(0, _LARGEST_SHARE))

    def _for_network(self, known: dict[str, Any]) -> dict[str, Any]:
        return known if self.network.takes_covariates else {}

    def _weight(self, sums: Tensor | None) -> Tensor:
        """w, `[..., 1]`."""
        if sums is None:
            return self.share
        agreement, energy, scatter = sums.split(1, -1)
        share = (agreement / energy).minimum(self.share).to(self.share)
        return share.where((agreement > _LEAST_T * scatter.sqrt()) & (share >= _LEAST_SHARE), 0)


@torch.no_grad()
def _updated_sums(
    belief: BlendedBelief, nodes: Tensor, readings: Tensor, std: Tensor, variables: int
) -> Tensor | None:
    """A reading has weight min(1, cap / d²), where the cap is the filter's mean variance of its variable.

    Otherwise one large d, even if right, would sink the t-test.
    """
    if belief.sums is None or belief.filtered is None:
        return None
    observed, expected = ~readings.isnan(), belief.filtered.gather(-1, nodes)
    difference = (belief.network.estimate.gather(-1, nodes) - expected).to(belief.sums).where(observed, 0)
    cap = std.square().unflatten(-1, (-1, variables)).mean(-2).gather(-1, nodes % variables)
    # Several variables are summed in units of their caps.
    weighted = difference * (cap if variables == 1 else 1) / difference.square().maximum(cap)
    agreement = (readings - expected).nan_to_num() * weighted
    decay = (1 - 1 / _MEMORY) ** observed.sum(-1, keepdim=True)
    return decay * belief.sums + torch.stack([agreement, weighted * difference, agreement**2], -1).sum(-2)


def _with_both(belief: BlendedBelief, kalman: KalmanBelief, network: Belief) -> BlendedBelief:
    parts: dict[str, Any] = vars(kalman) | {"network": network}
    return replace(belief, **parts)
