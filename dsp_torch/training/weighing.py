"""How much say a blend's network gets, from the episodes of a validation."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._memo import Memo, fingerprint
from dsp_torch.nn import BlendedEstimator, Result, Rollout, State
from dsp_torch.nn.estimators.blended_estimator import BlendedBelief
from dsp_torch.nn.estimators.block_ratio import block_ratio
from dsp_torch.training.episode import Episode

_LEAST_GAIN = 0.05  # Other moves alone change the error by about as much.
_LEAST_T = 2  # In standard errors, lest one storm carry the verdict.


class Weighing:
    """Sets the share along the filter's own moves, and withdraws it unless it pays once it steers too.

    Args:
        remembered: For how many episodes the filter's run is kept, since training does not change it.
    """

    def __init__(self, remembered: int) -> None:
        self._filtered: Memo[Result] = Memo(remembered)
        self._errors: list[tuple[Tensor, Tensor]] = []
        self._gains: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, model: Rollout, start: State, episode: Episode) -> Result:
        """The blend along the filter's moves, where luck plays less part, with the share that stands so far.

        A share about to be withdrawn counts as 0, lest that epoch be kept as the best.
        """
        blend, key = model.estimator, (model.graph, fingerprint(episode.history, episode.field))
        assert isinstance(blend, BlendedEstimator)
        if (first := self._filtered.get(key)) is None:
            blend.share.zero_()
            first = self._filtered.put(key, model.replay(start, episode.field))
        second = _network_along(blend, start, first.positions, episode.field.to(model.dtype))
        self._errors.append((first.estimate - episode.truth, second - episode.truth))
        blend.weigh(self._errors)

        steered = model.replay(start, episode.field) if blend.share else first
        alone, blended = first.estimate - episode.truth, steered.estimate - episode.truth
        self._gains.append((alone**2 - blended**2, alone**2, alone))
        if not self._pays():
            return first
        return replace(first, estimate=first.estimate + blend.share * (second - first.estimate))

    def conclude(self, blend: BlendedEstimator) -> None:
        if self._gains and not self._pays():
            blend.share.zero_()
        self._errors, self._gains = [], []

    def _pays(self) -> bool:
        gain, doubt = block_ratio(self._gains)
        return bool(gain > _LEAST_GAIN and gain > _LEAST_T * doubt)


def _network_along(blend: BlendedEstimator, start: State, positions: Tensor, field: Tensor) -> Tensor:
    assert isinstance(start.belief, BlendedBelief)
    belief, estimates = start.belief.second, []
    for nodes, snapshot in zip(positions.unbind(-2), field.unbind(-2), strict=False):
        belief = blend.network(belief, nodes, snapshot.gather(-1, nodes))
        estimates.append(belief.estimate)
    return torch.stack(estimates, -2)
