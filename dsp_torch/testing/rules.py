"""Running named rules, and the comparisons that they share."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors

T = TypeVar("T")
_TOLERANCE = 2e-3  # Batched float32 arithmetic rounds differently from that of a single run.


class CheckError(AssertionError):
    """A part breaks the contract. The message gives the cause, and `rule` is the rule's name."""

    rule = ""


class Violation(Exception):
    """The cause of a failure, before the part and the rule are named."""


def run_rules(
    part: Any, rules: Mapping[str, Callable[[T], None]], trial: Callable[[], T], skip: Collection[str]
) -> None:
    """Run each rule on a fresh trial, and raise at the first that fails. Torch's generator is restored."""
    skip = [skip] if isinstance(skip, str) else skip
    if unknown := [name for name in skip if name not in rules]:
        raise ValueError(f"skip names the rule {unknown[0]!r}, but the rules are {', '.join(rules)}")
    for name, rule in rules.items():
        if name in skip:
            continue
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            fresh = trial()
            try:
                rule(fresh)
            except Exception as cause:
                own = isinstance(cause, Violation)
                reason = str(cause) if own else f"it raised {type(cause).__name__}: {cause}"
                label = getattr(part, "__name__", type(part).__name__)
                error = CheckError(f"{label} breaks the rule {name!r}: {reason}")
                error.rule = name
                raise error from (cause.__cause__ if own else cause)


def require(condition: Any, cause: str) -> None:
    if not condition:
        raise Violation(cause)


def require_shape(name: str, value: Any, shape: tuple[int, ...]) -> None:
    require(isinstance(value, Tensor), f"{name} must be a tensor, got {type(value).__name__}")
    require(value.shape == shape, f"{name} must have shape {[*shape]}, got {[*value.shape]}")
    require(value.is_floating_point(), f"{name} must be floating point, got {value.dtype}")


def require_close(ours: Tensor, expected: Tensor, cause: str) -> None:
    """The tolerance is relative to the largest expected value, since scores have no fixed scale."""
    scale = float(expected.nan_to_num(0, 0, 0).abs().max())
    require(ours.shape == expected.shape, f"{cause} (shapes {[*ours.shape]} and {[*expected.shape]})")
    if not torch.allclose(ours, expected.to(ours), 0, _TOLERANCE * scale, equal_nan=True):
        gap = float((ours - expected).nan_to_num().abs().max())
        raise Violation(f"{cause} (they differ by {gap:.3g}, in values of up to {scale:.3g})")


def require_gradients(output: Tensor, module: Any) -> None:
    """A gradient must reach some of the trainable parameters, if there are any, and be finite in all."""
    named = module.named_parameters() if isinstance(module, torch.nn.Module) else ()
    trainable = {name: value for name, value in named if value.requires_grad}
    if not trainable:
        return
    cut = "no gradient reaches its parameters; look for detach, no_grad or NumPy"
    require(output.requires_grad, cut)
    gradients = torch.autograd.grad(output, list(trainable.values()), allow_unused=True)
    require(any(each is not None for each in gradients), cut)
    for name, gradient in zip(trainable, gradients, strict=True):
        require(gradient is None or gradient.isfinite().all(), f"the gradient of {name} is not finite")


def seeded(function: Callable[..., T], *arguments: Any) -> T:
    """The call's result with torch's generator in a fixed state, so that random parts repeat themselves."""
    torch.default_generator.manual_seed(0)
    return function(*arguments)


def is_random(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the call draws from torch's generator. A batch then gets other draws than its runs alone."""
    before = torch.get_rng_state()
    function(*arguments)
    return not torch.equal(before, torch.get_rng_state())


def unchanged_by(method: str, function: Callable[..., T], **arguments: Any) -> T:
    """Call `function` with the arguments in order, and require that it leaves their tensors as they were."""
    before = {name: [x.clone() for x in tensors_in(value)] for name, value in arguments.items()}
    result = function(*arguments.values())
    for name, value in arguments.items():
        after = tensors_in(value)
        same = len(after) == len(before[name]) and all(map(identical, after, before[name]))
        require(same, f"{method} changed its argument {name!r} in place; build new tensors instead")
    return result


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def collect(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(collect, value)
    return found


def identical(first: Tensor, second: Tensor) -> bool:
    first, second = first.to_dense(), second.to_dense()
    return first.shape == second.shape and bool(((first == second) | first.isnan() & second.isnan()).all())
