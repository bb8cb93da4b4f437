"""Replays a training episode in chunks, for truncated backpropagation through time."""

from collections.abc import Callable, Iterator

from torch import Tensor

from dsp_torch.nn import Rollout, State, rollout_loss, std_loss
from dsp_torch.training.episode import Episode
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
    """The loss and the MSE of each chunk. The state is carried from one to the next, without its gradient."""
    field, explore, unit = episode.field, bool(trainable(model.scorer)), None
    if episode.first_step is not None:
        # A scorer with weights explores by itself, and learns only from moves that it drew.
        model = with_random_moves(model, 0 if explore else exploration)
        unit = history_variance(episode.history)
        state = start_windows(model, start(model, episode), episode.first_step)
    elif hasattr(model.estimator, "trained_part"):
        raise ValueError("a recurrent_network trains on random windows; set --data.windows")
    else:
        state = start(model, episode)
    if explore:
        state, field = state.repeat(tries), field.expand(tries, *field.shape)
    for steps, truth in zip(field.split(truncation, -2), episode.truth.split(truncation, -2), strict=True):
        result = model.replay(state, steps, explore=explore)
        state, loss = result.state.detach(), rollout_loss(result, truth)
        mse = loss.detach()
        if mse > 0:
            # A relative error makes clipping independent of units, and no single chunk dominates.
            yield loss / (unit or mse) + _STD_WEIGHT * std_loss(result, truth), mse
        else:
            yield 0 * mse.nan_to_num(), mse
