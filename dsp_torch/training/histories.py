"""What training derives from an episode's history, computed once for all the batches that share it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from dsp_torch._memo import Memo, fingerprint
from dsp_torch._tree import map_tensors
from dsp_torch.nn import Rollout, State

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
    def variance(self) -> float:
        history = self._history.double()
        return float((history - history.nanmean(-2, keepdim=True)).square().nanmean()) or 1.0


def _summary(history: Tensor) -> _Summary:
    known = _SUMMARIES.get(history)
    if known is None or known.version is None or known.version != history._version:
        known = _SUMMARIES[history] = _Summary(history)
    return known


def history_variance(history: Tensor) -> float:
    """The variance around each node's mean, or 1 if there is none."""
    return _summary(history).variance


def cached_start(model: Rollout, history: Tensor, starts: Memo[State], keep: bool) -> State:
    """Calibration is slow, so with `keep` an initial state that depends on no weight goes into `starts`."""
    key = model.graph, type(model.estimator), _summary(history).fingerprint
    if (state := starts.get(key)) is not None:
        return state
    with torch.inference_mode(False), torch.enable_grad():
        state = model.start(history.clone())
    learned: list[bool] = []
    map_tensors(lambda x: learned.append(x.requires_grad), state)
    return starts.put(key, state) if keep and not any(learned) else state
