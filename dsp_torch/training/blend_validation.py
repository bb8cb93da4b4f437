"""Sets a network's weight in its blend with the Kalman filter, from the validation episodes."""

from dataclasses import replace
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from dsp_torch._memo import Memo
from dsp_torch.nn import Result, Rollout, State
from dsp_torch.nn._covariates import checked_covariates
from dsp_torch.nn.estimators.block_ratio import block_ratio
from dsp_torch.nn.state import by_variable
from dsp_torch.training.baseline import LONGEST_HISTORY
from dsp_torch.training.episode import Episode
from dsp_torch.training.histories import history_variance

_MIN_GAIN = 0.05  # A different trajectory alone changes the error by about as much.
_MIN_GAIN_ALONE = 0.2  # Closer than this, a blend of the two usually beats both.
_MIN_T_STATISTIC = 2  # So that a single event, such as a storm, cannot decide.

Gains = list[tuple[Tensor, Tensor, Tensor]]


def blend_in(estimator: nn.Module) -> Any:
    """The estimator or its `blend`, if that has `network_estimates`, `weigh` and `share`; or `None`."""
    blend = getattr(estimator, "blend", estimator)
    return blend if hasattr(blend, "network_estimates") else None


class BlendValidation(Callback):
    """Fits the weight on the filter's trajectory, and resets it to 0 unless it also helps in closed loop.

    If the estimator has the switch `use_filter`, the network first runs alone, and stays so if it clearly
    beats the filter. `RolloutModule` adds this callback to a fit if `blend_in` finds a blend.

    Args:
        cache_size: For how many episodes the filter's run is kept, since training does not change it.
    """

    def __init__(self, cache_size: int) -> None:
        self._filter_runs: Memo[tuple[State, Result]] = Memo(cache_size)
        self._errors: list[tuple[Tensor, Tensor]] = []
        self._gains: Gains = []
        self._gains_alone: Gains = []

    def evaluate(self, model: Rollout, start: State, episode: Episode) -> Result:
        """The run that this episode's error is logged for. `start` is the state before it."""
        switch = getattr(model.estimator, "use_filter", None)
        if switch is None:
            return self._blended(model, start, self._filter_run(model, start, episode)[1], episode)
        switch.fill_(False)
        alone = _replay(model, _start(model, episode), episode)
        switch.fill_(True)
        start, filtered = self._filter_run(model, None, episode)
        self._gains_alone.append(_gain(filtered, alone, episode))
        if _is_significant(self._gains_alone, _MIN_GAIN_ALONE):
            switch.fill_(False)
            return alone
        return self._blended(model, start, filtered, episode)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning calls this before the hooks in which ModelCheckpoint saves.
        if self._gains and not _is_significant(self._gains, _MIN_GAIN):
            blend_in(pl_module.get_submodule("rollout.estimator")).share.zero_()
        self._errors, self._gains, self._gains_alone = [], [], []

    def _filter_run(self, model: Rollout, start: State | None, episode: Episode) -> tuple[State, Result]:
        key = model.graph, episode.fingerprint()
        if (run := self._filter_runs.get(key)) is None:
            blend_in(model.estimator).share.zero_()
            start = start or _start(model, episode.with_last(LONGEST_HISTORY))
            run = self._filter_runs.put(key, (start, _replay(model, start, episode)))
        return run

    def _blended(self, model: Rollout, start: State, filtered: Result, episode: Episode) -> Result:
        """Evaluate the blend on the filter's trajectory, which lowers the variance, at the current weight.

        A weight that is about to be reset counts as 0, so that this epoch is not kept as the best.
        """
        blend = blend_in(model.estimator)
        field, runs = episode.field.to(model.dtype).flatten(episode.time_axis + 1), start.positions.shape[:-1]
        known = []
        if episode.covariates is not None:
            steps, last = field.shape[-2], start.covariates
            known.append(checked_covariates(episode.covariates, model.graph, field, runs, steps, last))
        network = blend.network_estimates(start.belief, filtered.positions, field, *known)
        network = by_variable(network, episode.variables)
        self._errors.append((_errors(filtered.estimate, episode), _errors(network, episode)))
        blend.weigh(self._errors)

        closed_loop = _replay(model, start, episode) if blend.share else filtered
        self._gains.append(_gain(filtered, closed_loop, episode))
        if not _is_significant(self._gains, _MIN_GAIN):
            return filtered
        return replace(filtered, estimate=filtered.estimate + blend.share * (network - filtered.estimate))


def _start(model: Rollout, episode: Episode) -> State:
    return model.start(episode.history, covariates=episode.history_covariates)


def _replay(model: Rollout, start: State, episode: Episode) -> Result:
    return model.replay(start, episode.field, covariates=episode.covariates)


def _errors(estimate: Tensor, episode: Episode) -> Tensor:
    """`[..., T, N·V]`, with several variables each in units of its anomalies in the history."""
    errors = estimate - episode.truth
    return (
        errors
        if episode.variables is None
        else (errors / history_variance(episode.history).sqrt()).flatten(-2)
    )


def _gain(filtered: Result, rival: Result, episode: Episode) -> tuple[Tensor, Tensor, Tensor]:
    """The terms of the rival's relative reduction in squared error, as `block_ratio` takes them."""
    error = _errors(filtered.estimate, episode)
    return error**2 - _errors(rival.estimate, episode) ** 2, error**2, error


def _is_significant(gains: Gains, least: float) -> bool:
    gain, standard_error = block_ratio(gains)
    return bool(gain > least and gain > _MIN_T_STATISTIC * standard_error)
