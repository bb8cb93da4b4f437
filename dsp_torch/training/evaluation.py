"""What validation, testing and prediction report of a run."""

from typing import Any

from torch import Tensor

from dsp_torch.nn import Result, masked_mse
from dsp_torch.report.metrics import Z_90
from dsp_torch.training.episode import Episode
from dsp_torch.training.histories import history_variance


def variable_mse(estimate: Tensor, truth: Tensor, variables: int | None) -> Tensor:
    """The MSE, `[]`, or that of each variable, `[V]`."""
    return masked_mse(estimate, truth, None if variables is None else tuple(range(estimate.ndim - 1)))


def overall(mse: Tensor, variables: int | None) -> Tensor:
    """The geometric mean of several variables' errors `[..., V]`, which ranks models alike in any units."""
    return mse if variables is None else mse.log().nanmean(-1).exp()


def mse_by_tag(mse: Tensor, episode: Episode, stage: str) -> dict[str, Tensor]:
    """What is logged of a `variable_mse`. A variable without values in the episode is left out."""
    each = zip(variable_names(episode), mse.flatten(), strict=False)
    return {f"mse_{stage}": overall(mse, episode.variables)} | {
        f"mse_{stage}/{name}": value for name, value in each if stage == "train" or not value.isnan()
    }


def variable_names(episode: Episode) -> list[str]:
    """The variables' names. There are none without an axis of variables."""
    return list(episode.variable_names or map(str, range(episode.variables))) if episode.variables else []


def metrics(result: Result, episode: Episode, stage: str) -> dict[str, Tensor]:
    """The MSE, the MSE over the history's variance, and the coverage of any 90% intervals."""
    mse = variable_mse(result.estimate, episode.truth, episode.variables)
    found = mse_by_tag(mse, episode, stage)
    found[f"relative_mse_{stage}"] = (mse / history_variance(episode.history)).nanmean()
    if result.std is not None:
        covered = (result.estimate - episode.truth).abs() < Z_90 * result.std
        found[f"coverage_{stage}"] = covered.sum() / (~episode.truth.isnan()).sum()
    return found


def prediction(result: Result) -> dict[str, Any]:
    """Plain tensors, since Lightning cannot move a frozen dataclass between devices."""
    return {"estimate": result.estimate, "std": result.std, "positions": result.positions}
