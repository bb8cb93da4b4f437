"""The untrained tracker's run on an episode, as the baseline that training has to beat."""

import torch

from dsp_torch import presets
from dsp_torch._memo import Memo, fingerprint
from dsp_torch.nn import Result, Rollout
from dsp_torch.training.episode import Episode
from dsp_torch.training.precision import single_precision

LONGEST_HISTORY = 2000  # More snapshots take longer to calibrate on, and add little.


class Baseline:
    """Runs the default tracker once for each episode, with a model's fleet and rules of travel."""

    def __init__(self, cache_size: int = 8) -> None:
        self._runs: Memo[Result] = Memo(cache_size)

    def __call__(self, model: Rollout, episode: Episode) -> Result:
        history = episode.history[..., -LONGEST_HISTORY:, :]
        key = model.placement, fingerprint(history, episode.field)
        if (result := self._runs.get(key)) is not None:
            return result
        # The fit must draw the same random numbers with a baseline as without one.
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.no_grad(), single_precision():
            tracker = presets.tracker(model.graph, model.sensors).to(history.device, model.dtype)
            tracker.placement = model.placement
            return self._runs.put(key, tracker(history.clone(), episode.field.clone()))
