"""What validation, testing and prediction report of a run."""

from typing import Any

from torch import Tensor

from dsp_torch.nn import Result, masked_mse
from dsp_torch.report.metrics import Z_90
from dsp_torch.training.episode import Episode
from dsp_torch.training.histories import history_variance


def metrics(result: Result, episode: Episode) -> dict[str, Tensor]:
    """The MSE, the MSE over the history's variance, and the coverage of any 90% intervals."""
    mse = masked_mse(result.estimate, episode.truth)
    found = {"mse": mse, "relative_mse": mse / history_variance(episode.history)}
    if result.std is not None:
        covered = (result.estimate - episode.truth).abs() < Z_90 * result.std
        found["coverage"] = covered.sum() / (~episode.truth.isnan()).sum()
    return found


def prediction(result: Result) -> dict[str, Any]:
    """Plain tensors, since Lightning cannot move a frozen dataclass between devices."""
    return {"estimate": result.estimate, "std": result.std, "positions": result.positions}
