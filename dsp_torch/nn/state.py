"""The values that a `Rollout` returns."""

from dataclasses import dataclass

from torch import Tensor

from dsp_torch.nn._tree import map_tensors
from dsp_torch.nn.interfaces import Belief


@dataclass(frozen=True)
class State:
    """Everything that one step hands to the next.

    Attributes:
        positions: Where the next readings are to be taken, `[..., K]`.
        belief: What the estimator knows.
        steps: How many steps have been taken.
        time: Of the last readings that came with one: a number, or an ISO 8601 date.
    """

    positions: Tensor
    belief: Belief
    steps: int = 0
    time: float | str | None = None

    @property
    def std(self) -> Tensor | None:
        """The standard deviation of the last estimate, `[..., N]`, if the estimator has one."""
        return self.belief.std

    def detach(self) -> "State":
        """The same state cut off from the steps before it, for truncated backpropagation."""
        return map_tensors(Tensor.detach, self)

    def repeat(self, runs: int) -> "State":
        """That many runs from this state, along a new first dimension. They share its memory."""
        return map_tensors(lambda x: x.expand(runs, *x.shape), self)


@dataclass(frozen=True)
class Result:
    """A whole run.

    Attributes:
        estimate: The field, `[..., T, N]`.
        std: Its standard deviation, or `None` if the estimator has none.
        positions: Node indices, `[..., T + 1, K]`; row t is where step t was read.
        state: The state after the last step, from which the run can go on.
        log_probability: Of the moves made after each step, `[..., T]`, if they were drawn at random.
    """

    estimate: Tensor
    std: Tensor | None
    positions: Tensor
    state: State
    log_probability: Tensor | None = None
