"""Sets the weight of the network in a blend of a filter and a network, from the validation episodes."""

from dataclasses import replace
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from dsp_torch._memo import Memo, fingerprint
from dsp_torch.nn import Result, Rollout, State
from dsp_torch.nn.estimators.block_ratio import block_ratio
from dsp_torch.training.episode import Episode

_MIN_GAIN = 0.05  # A different trajectory alone changes the error by about as much.
_MIN_T_STATISTIC = 2  # So that a single event, such as a storm, cannot decide.


class BlendValidation(Callback):
    """Fits the weight on the filter's trajectory, and resets it to 0 unless it also helps in closed loop.

    `RolloutModule` adds it to a fit if the estimator has `network_estimates`, `weigh` and `share`.

    Args:
        cache_size: For how many episodes the filter's run is kept, since training does not change it.
    """

    def __init__(self, cache_size: int) -> None:
        self._filter_runs: Memo[Result] = Memo(cache_size)
        self._errors: list[tuple[Tensor, Tensor]] = []
        self._gains: list[tuple[Tensor, Tensor, Tensor]] = []

    def evaluate(self, model: Rollout, start: State, episode: Episode) -> Result:
        """Evaluate the blend on the filter's trajectory, which lowers the variance, at the current weight.

        A weight that is about to be reset counts as 0, so that this epoch is not kept as the best.
        """
        blend: Any = model.estimator
        key = model.graph, fingerprint(episode.history, episode.field)
        if (filtered := self._filter_runs.get(key)) is None:
            blend.share.zero_()
            filtered = self._filter_runs.put(key, model.replay(start, episode.field))
        network = blend.network_estimates(start.belief, filtered.positions, episode.field.to(model.dtype))
        error = filtered.estimate - episode.truth
        self._errors.append((error, network - episode.truth))
        blend.weigh(self._errors)

        closed_loop = model.replay(start, episode.field) if blend.share else filtered
        self._gains.append((error**2 - (closed_loop.estimate - episode.truth) ** 2, error**2, error))
        if not self._is_significant():
            return filtered
        return replace(filtered, estimate=filtered.estimate + blend.share * (network - filtered.estimate))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning calls this before the hooks in which ModelCheckpoint saves.
        if self._gains and not self._is_significant():
            pl_module.get_buffer("rollout.estimator.share").zero_()
        self._errors, self._gains = [], []

    def _is_significant(self) -> bool:
        gain, standard_error = block_ratio(self._gains)
        return bool(gain > _MIN_GAIN and gain > _MIN_T_STATISTIC * standard_error)
