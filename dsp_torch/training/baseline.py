"""The untrained tracker's run on an episode, as the baseline that training has to beat."""

import torch

from dsp_torch import presets
from dsp_torch._memo import Memo
from dsp_torch.nn import Result, Rollout
from dsp_torch.training.episode import Episode
from dsp_torch.training.precision import single_precision

LONGEST_HISTORY = 2000  # More snapshots take longer to calibrate on, and add little.


class Baseline:
    """Runs the default tracker once for each episode, with a model's fleet and rules of travel."""

    def __init__(self, cache_size: int = 8) -> None:
        self._runs: Memo[Result] = Memo(cache_size)

    def __call__(self, model: Rollout, episode: Episode) -> Result:
        episode = episode.with_last(LONGEST_HISTORY)
        key = model.placement, episode.fingerprint()
        if (result := self._runs.get(key)) is not None:
            return result
        # The fit must draw the same random numbers with a baseline as without one.
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.no_grad(), single_precision():
            tracker = presets.tracker(model.graph, model.sensors, variables=episode.variables)
            tracker.to(episode.history.device, model.dtype)
            tracker.placement = model.placement
            episode = episode.to(copy=True)  # Calibration cannot use tensors made in inference mode.
            start = tracker.start(episode.history, covariates=episode.history_covariates)
            return self._runs.put(key, tracker.replay(start, episode.field, covariates=episode.covariates))
