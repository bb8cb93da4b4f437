"""What training derives from an episode's history, computed once for all the batches that share it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from dsp_torch._memo import Memo, fingerprint
from dsp_torch._tree import map_tensors
from dsp_torch.nn import Rollout, State
from dsp_torch.training.episode import Episode

# These go by a tensor's identity, since even hashing a long history costs as much as an update.
_SUMMARIES = WeakTensorKeyDictionary()


class _Summary:
    def __init__(self, history: Tensor) -> None:
        self._history = history.detach()  # Another tensor on the same memory, so that the key can be freed.
        self.version = None if history.is_inference() else history._version

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self._history)

    @cached_property
    def variance(self) -> Tensor:
        several = self._history.ndim == 4
        history = self._history.double() if several else self._history.double()[..., None]
        variance = (history - history.nanmean(-3, keepdim=True)).square().flatten(0, -2).nanmean(0)
        variance = variance.where(variance > 0, 1)
        return variance if several else variance[0]


def _summary(history: Tensor) -> _Summary:
    known = _SUMMARIES.get(history)
    if known is None or known.version is None or known.version != history._version:
        known = _SUMMARIES[history] = _Summary(history)
    return known


def history_variance(history: Tensor) -> Tensor:
    """The variance around each node's mean, or 1 if there is none. For `[runs, H, N, V]` it is `[V]`."""
    return _summary(history).variance


def cached_start(model: Rollout, episode: Episode, starts: Memo[State], keep: bool) -> State:
    """Calibration is slow, so with `keep` an initial state that depends on no weight goes into `starts`."""
    history, known = episode.history, episode.history_covariates
    contents = (_summary(each).fingerprint for each in (history, known) if each is not None)
    key = model.graph, type(model.estimator), *contents
    if (state := starts.get(key)) is not None:
        return state
    with torch.inference_mode(False), torch.enable_grad():
        state = model.start(history.clone(), covariates=None if known is None else known.clone())
    learned: list[bool] = []
    map_tensors(lambda x: learned.append(x.requires_grad), state)
    return starts.put(key, state) if keep and not any(learned) else state
