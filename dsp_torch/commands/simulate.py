"""From settings to a finished simulation."""

import inspect
import math
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch._checks import real_number, whole_number
from dsp_torch.checkpoint import load_checkpoint, read_checkpoint
from dsp_torch.commands.settings import METHOD_NAMES, Settings
from dsp_torch.data import Field
from dsp_torch.data.bundled import BUNDLED

METHOD_OPTIONS = ("hops", "window", "noise_std")


@dataclass(frozen=True)
class Simulation:
    """A `Result` as NumPy arrays, beside the snapshots that it estimates and the settings used."""

    settings: Settings
    truth: Field
    estimate: np.ndarray
    std: np.ndarray | None
    positions: np.ndarray
    seconds: float


def resolve(settings: Settings, field: Field) -> Settings:
    """Check the settings against the data, fill in those left open, and drop those the method lacks."""
    settings = _with_method(settings)
    sensors, history = (_given_or_bundled(settings, name) for name in ("sensors", "history"))
    if history >= len(field.x):
        raise ValueError(
            f"--history {history} leaves nothing to replay: {settings.data} has {len(field.x)} snapshots"
        )
    real_number("--add-noise", settings.add_noise)
    real_number("--noise-std", settings.noise_std or 0)
    whole_number("--seed", settings.seed, 0)
    _check_device(settings.device)

    accepted = inspect.signature(presets.METHODS[str(settings.method)]).parameters
    options: dict[str, Any] = dict.fromkeys(METHOD_OPTIONS)
    for name in METHOD_OPTIONS:
        given = getattr(settings, name)
        if name in accepted:
            options[name] = accepted[name].default if given is None else given
    if settings.window is None and options["window"] is not None:
        options["window"] = min(options["window"], history)
    data = settings.data if settings.data in BUNDLED else str(Path(settings.data).expanduser().resolve())
    return replace(settings, data=data, sensors=sensors, history=history, **options)


def simulate(settings: Settings, field: Field) -> Simulation:
    """Learn from the first snapshots and replay the rest, given resolved settings."""
    assert settings.sensors is not None
    options = {name: value for name in METHOD_OPTIONS if (value := getattr(settings, name)) is not None}
    if settings.hops == math.inf:
        options["hops"] = None
    if settings.noise_std is not None:
        options["noise_std"] = math.hypot(settings.noise_std, settings.add_noise)
    x, split = field.x, settings.history
    if settings.add_noise:
        x = x + np.random.default_rng(settings.seed).normal(0, settings.add_noise, x.shape).astype(x.dtype)

    began = time.perf_counter()
    if settings.checkpoint is None:
        model = presets.build(str(settings.method), field.graph, settings.sensors, **options)
    else:
        model = load_checkpoint(settings.checkpoint, field.graph, settings.sensors, **options)
    model.to(settings.device, torch.float32 if x.dtype == np.float32 else torch.float64)
    with torch.no_grad():
        result = model(x[:split], x[split:], progress=sys.stderr.isatty())
    return Simulation(
        settings,
        replace(field, x=field.x[split:], time=None if field.time is None else field.time[split:]),
        result.estimate.cpu().numpy(),
        None if result.std is None else result.std.cpu().numpy(),
        result.positions.cpu().numpy(),
        time.perf_counter() - began,
    )


def _with_method(settings: Settings) -> Settings:
    """Name the method, and let a checkpoint supply what the flags leave open."""
    if settings.checkpoint is None:
        return replace(settings, method=settings.method or METHOD_NAMES[0])
    trained = read_checkpoint(settings.checkpoint)["hyper_parameters"]
    if settings.method not in (None, trained["method"]):
        raise ValueError(
            f"{settings.checkpoint} holds {trained['method']}; leave out --method {settings.method}"
        )
    known = trained | (trained.get("options") or {})
    if known.get("hops", 1) is None:
        known["hops"] = math.inf
    if "window" in inspect.signature(presets.METHODS[known["method"]]).parameters:
        known.setdefault("window", 20)  # Its weights fit this window and no shorter one.
    names = ("method", "sensors", "hops", "window")
    return replace(settings, **{n: known[n] for n in names if n in known and getattr(settings, n) is None})


def _given_or_bundled(settings: Settings, name: str) -> int:
    if getattr(settings, name) is not None:
        return whole_number(f"--{name}", getattr(settings, name), 1)
    if settings.data not in BUNDLED:
        raise ValueError(f"--{name} is needed for {settings.data}; only bundled data sets have a default")
    return getattr(BUNDLED[settings.data], name)


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # Which one depends on the backend.
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {device} cannot be used ({reason}); try --device cpu") from None
