"""Replays a training episode in chunks, for truncated backpropagation through time."""

from collections.abc import Callable, Iterator

from torch import Tensor

from dsp_torch.nn import Rollout, State, rollout_loss, std_loss
from dsp_torch.training.episode import Episode
from dsp_torch.training.evaluation import variable_mse
from dsp_torch.training.histories import history_variance
from dsp_torch.training.optimisers import trainable
from dsp_torch.training.windows import start_windows, with_random_moves

_STD_WEIGHT = 0.1


def chunk_losses(
    model: Rollout,
    episode: Episode,
    start: Callable[[Rollout, Episode], State],
    truncation: int,
    tries: int,
    exploration: float,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each chunk's loss and `variable_mse`. The state is carried to the next, without its gradient."""
    explore, unit = bool(trainable(model.scorer)), None
    if (first_step := episode.first_step) is not None:
        # A scorer with weights explores by itself, and learns only from moves that it drew.
        model = with_random_moves(model, 0 if explore else exploration)
        if not model.estimator.takes_covariates:  # In a blend, the filter still gets them.
            episode = episode.without_covariates()
        unit = history_variance(episode.history)
        state = start_windows(model, start(model, episode), first_step)
    elif hasattr(model.estimator, "trained_part"):
        raise ValueError("a recurrent_network trains on random windows; set --data.windows")
    else:
        state = start(model, episode)
    field, known, axis = episode.field, episode.covariates, episode.time_axis
    if explore:
        state, field = state.repeat(tries), field.expand(tries, *field.shape)
        known = None if known is None else known.expand(*state.positions.shape[:-1], -1, -1, -1)
    chunks = zip(field.split(truncation, axis), episode.truth.split(truncation, axis), strict=True)
    for number, (steps, truth) in enumerate(chunks):
        now = None if known is None else known.split(truncation, -3)[number]
        result = model.replay(state, steps, explore=explore, covariates=now)
        state, each = (
            result.state.detach(),
            variable_mse(result.estimate.detach(), truth.to(result.estimate), episode.variables),
        )
        if not (each > 0).any():
            yield 0 * each.nan_to_num().sum(), each
            continue
        # A relative error makes clipping independent of units, and no single chunk dominates.
        scale = each if unit is None else unit.to(each)
        loss = (
            rollout_loss(result, truth, unit=scale)
            if episode.variables
            else rollout_loss(result, truth) / scale
        )
        yield loss + _STD_WEIGHT * std_loss(result, truth), each
