"""The record in which one step's readings travel from a `Rollout` to its estimator."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


@dataclass(frozen=True)
class Readings:
    """One step's readings, `[..., M]` each.

    With V variables, each reading has V entries in a row, and variable v at node n is the point n·V + v.

    Attributes:
        nodes: Where they were taken. Nodes may repeat.
        values: What was read. NaN is a missing reading.
        noise_std: The standard deviation of each one's noise, if known. NaN stands for the model's own.
        sensor: The number of the instrument behind each. By default reading m is from instrument m.
        covariates: The covariates that change in time, at all nodes and without gaps, `[..., N, C]`.
        identified: Whether these are known to be real instruments, which may each have a gain and an offset.
    """

    nodes: Tensor
    values: Tensor
    noise_std: Tensor | None = None
    sensor: Tensor | None = None
    covariates: Tensor | None = None
    identified: bool = False


def as_points(nodes: Tensor, variables: int | None) -> Tensor:
    """The points of all variables at nodes `[..., M]`, `[..., M·V]`."""
    if variables is None:
        return nodes
    return (nodes[..., None] * variables + torch.arange(variables, device=nodes.device)).flatten(-2)


def takes_readings(forward: Callable[[Any, Any, Readings], T]) -> Callable[..., T]:
    """Mark an estimator's `forward(self, belief, readings)` as one that takes a `Readings`.

    It can still be called with tensors, as `(belief, positions, readings, noise_std=None, sensor=None)`.
    """

    @wraps(forward)
    def marked(
        self: Any,
        belief: Any,
        positions: Any = None,
        readings: Any = None,
        noise_std: Any = None,
        sensor: Any = None,
    ) -> T:
        return forward(self, belief, as_readings(positions, readings, noise_std, sensor))

    del marked.__wrapped__  # So that `inspect.signature` shows all that it takes.
    marked.takes_readings = True  # type: ignore[attr-defined]
    return marked


def accepting_record(read: Callable[..., T]) -> Callable[..., T]:
    """An override of `Estimator.read` that needs tensors, made to take one `Readings` as well."""

    @wraps(read)
    def either(self: Any, belief: Any, *args: Any, **kwargs: Any) -> T:
        if args and isinstance(record := args[0], Readings):
            return read(self, belief, record.nodes, record.values, record.noise_std, record.sensor)
        return read(self, belief, *args, **kwargs)

    return either


def as_readings(nodes: Any, values: Any, noise_std: Any = None, sensor: Any = None) -> Readings:
    """The record, from arguments that are either its tensors or the record itself."""
    given = [each for each in (nodes, values, noise_std, sensor) if each is not None]
    if len(given) == 1 and isinstance(given[0], Readings):
        return given[0]
    if nodes is None or values is None or any(isinstance(each, Readings) for each in given):
        raise TypeError("an estimator takes either one Readings, or tensors of positions and readings")
    return Readings(nodes, values, noise_std, sensor)


def call_estimator(estimator: nn.Module, belief: T, readings: Readings) -> T:
    """Pass the record to a marked `forward`. Any other gets the tensors that its signature names."""
    if getattr(estimator.forward, "takes_readings", False):
        return estimator(belief, readings)
    optional = {"noise_std": readings.noise_std, "sensor": readings.sensor, "covariates": readings.covariates}
    given = {name: value for name, value in optional.items() if value is not None}
    accepted = inspect.signature(estimator.forward).parameters if given else {}
    if "noise_std" not in accepted:
        refuse_noise_std(estimator, readings)
    return estimator(belief, readings.nodes, readings.values, **{k: given[k] for k in given if k in accepted})


def refuse_noise_std(estimator: nn.Module, readings: Readings) -> None:
    """Raise if the readings have a `noise_std`, which this estimator would silently ignore."""
    if readings.noise_std is not None:
        raise ValueError(f"{type(estimator).__name__} cannot use a noise_std for each reading")
