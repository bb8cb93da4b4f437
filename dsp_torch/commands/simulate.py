"""From settings to a finished simulation."""

import sys
import time
from dataclasses import dataclass, replace

import numpy as np
import torch

from dsp_torch.commands.prepare import build_model
from dsp_torch.commands.settings import Settings
from dsp_torch.data import Field


@dataclass(frozen=True)
class Simulation:
    """A `Result` as NumPy arrays, beside the snapshots that it estimates and the settings used."""

    settings: Settings
    truth: Field
    estimate: np.ndarray
    std: np.ndarray | None
    positions: np.ndarray
    forbidden: np.ndarray
    seconds: float


def simulate(settings: Settings, field: Field) -> Simulation:
    """Learn from the first snapshots and replay the rest, given resolved settings."""
    x, split = field.x, settings.history or 0
    if split >= len(x):
        raise ValueError(f"--history {split} leaves nothing to replay: {field.name} has {len(x)} snapshots")
    if settings.add_noise:
        x = x + np.random.default_rng(settings.seed).normal(0, settings.add_noise, x.shape).astype(x.dtype)

    began = time.perf_counter()
    model, positions = build_model(settings, field)
    with torch.no_grad():
        result = model(x[:split] if split else None, x[split:], positions, progress=sys.stderr.isatty())
    return Simulation(
        settings,
        replace(field, x=field.x[split:], time=None if field.time is None else field.time[split:]),
        result.estimate.cpu().numpy(),
        None if result.std is None else result.std.cpu().numpy(),
        result.positions.cpu().numpy(),
        np.flatnonzero(~model.placement.allowed.cpu().numpy()),
        time.perf_counter() - began,
    )
