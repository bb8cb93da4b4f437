"""Checking the settings, and filling in those that are left open."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dsp_torch import presets
from dsp_torch._checks import whole_number
from dsp_torch.cli.model import (
    METHOD_OPTIONS,
    ROUTE_OPTIONS,
    checked_noise,
    own_part_names,
)
from dsp_torch.cli.settings import METHOD_NAMES, UNTRAINED_METHODS, Settings
from dsp_torch.data.datasets.bundled import BUNDLED, SIMULATED_DEFAULTS, is_simulated
from dsp_torch.storage.checkpoint import read_checkpoint


def note(message: str) -> None:
    print(f"Note: {message}", file=sys.stderr)


def resolve(settings: Settings) -> Settings:
    """Check the settings, fill in those left open, and drop those that the method lacks."""
    if settings.budget is not None and settings.hops is None:
        settings = replace(settings, hops=math.inf)
    settings = _with_method(settings)
    sensors, history = (_given_or_bundled(settings, name) for name in ("sensors", "history"))
    checked_noise("--add-noise", settings.add_noise)
    for level in settings.noise_std if isinstance(settings.noise_std, list) else [settings.noise_std]:
        checked_noise("--noise-std", level or 0)
    check_device(settings.device)

    accepted = presets.defaults(str(settings.method))
    if factory := "factory" in own_part_names(settings.recipe):
        accepted = {}
    for name in ROUTE_OPTIONS:
        if getattr(settings, name) is not None and name not in accepted:
            lacking = "a factory builds the whole model" if factory else f"{settings.method} plans no routes"
            raise ValueError(
                f"--{name.replace('_', '-')} is for the tracker only, or for adaptive; {lacking}"
            )
    for name in ("limit", "peak"):
        if getattr(settings, name) is not None and "goal" not in accepted:
            lacking = "a factory builds the whole model" if factory else f"{settings.method} takes no goal"
            raise ValueError(f"--{name} is for the tracker only; {lacking}")
    if (settings.bases is None) != (settings.return_every is None):
        raise ValueError("--bases and --return-every go together; give both")
    if settings.return_every is not None:
        whole_number("--return-every", settings.return_every, 1)
    if isinstance(settings.budget, list) and len(settings.budget) != sensors:
        raise ValueError(f"--budget has {len(settings.budget)} lengths, but --sensors is {sensors}")
    options: dict[str, Any] = dict.fromkeys(METHOD_OPTIONS)
    for name in METHOD_OPTIONS:
        given = getattr(settings, name)
        if name in accepted:
            options[name] = accepted[name] if given is None else given
        elif given is not None:
            note(f"--{name.replace('_', '-')} has no effect on {settings.method}.")
    if options["window"] is not None and history:
        if settings.window is None and settings.checkpoint is None:
            options["window"] = min(options["window"], history)
        if options["window"] >= sensors and settings.checkpoint is None:
            note(
                f"{sensors} readings cannot reliably fix the weights of {options['window']} atoms. "
                "If the error is large, try a --window below --sensors."
            )
    data = _in_full(settings.data) if isinstance(settings.data, str) else list(map(_in_full, settings.data))
    if len(area := settings.reading.get("area", ())) == 1:
        settings = replace(settings, reading=settings.reading | {"area": [_in_full(area[0])]})
    return replace(settings, data=data, sensors=sensors, history=history, **options)


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # Which one depends on the backend.
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {device} cannot be used ({reason}); try --device cpu") from None


def _in_full(source: str) -> str:
    named = source in BUNDLED or is_simulated(source)
    return source if named else str(Path(source).expanduser().resolve())


def _with_method(settings: Settings) -> Settings:
    """Name the method, and let a checkpoint supply what the flags leave open."""
    if settings.checkpoint is None:
        if (method := settings.method or METHOD_NAMES[0]) not in UNTRAINED_METHODS:
            raise ValueError(f"{method} must be trained first; run dsp-torch fit, and give its --checkpoint")
        return replace(settings, method=method)
    trained = read_checkpoint(settings.checkpoint)["hyper_parameters"]
    if settings.method not in (None, trained["method"]):
        raise ValueError(f"{settings.checkpoint} holds {trained['method']}; leave out --method")
    known = trained | (trained.get("options") or {})
    if known.get("hops", 1) is None:
        known["hops"] = math.inf
    names = ("method", "sensors", "hops", "window", "move_cost")
    return replace(settings, **{n: known[n] for n in names if n in known and getattr(settings, n) is None})


def _given_or_bundled(settings: Settings, name: str) -> int:
    if getattr(settings, name) is not None:
        return whole_number(f"--{name}", getattr(settings, name), 0 if name == "history" else 1)
    if is_simulated(settings.data):
        return SIMULATED_DEFAULTS[name]
    if str(settings.data) not in BUNDLED:
        raise ValueError(f"--{name} is needed; only bundled data sets have a default")
    return getattr(BUNDLED[str(settings.data)], name)
