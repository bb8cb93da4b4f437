"""Synthetic signals, bundled data and users' files, cut in time order into episodes."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from dsp_torch._checks import real_number, whole_number
from dsp_torch.data import Field, read_field
from dsp_torch.data.netcdf import read_netcdf
from dsp_torch.data.sampling import sample_nodes
from dsp_torch.data.synthetic import SIGNALS, sensor_graph
from dsp_torch.graph import Graph

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_SYNTHETIC_NODES, _SYNTHETIC_TEST_STEPS = 256, 20


class Episode(NamedTuple):
    """A stretch of time. In a batch, each part has a leading dimension of runs.

    Attributes:
        history: The noisy snapshots just before it, `[H, N]`.
        field: What the sensors read from, noise included, `[T, N]`.
        truth: The field without added noise, NaN at gaps, `[T, N]`.
    """

    history: Tensor
    field: Tensor
    truth: Tensor


class FieldDataModule(LightningDataModule):
    """Cuts a field into history, validation and test periods, in that order.

    Each period's own history is the snapshots just before it, so no episode sees its future.

    Args:
        source: bandlimited, piecewise-constant, a bundled data set, or an .npz or NetCDF file.
        history: How many snapshots a model sees in full before it starts.
        val_steps: The length of the validation period.
        test_steps: The length of the test period. By default the rest of a file, or 20 synthetic steps.
        add_noise: The standard deviation of Gaussian noise added to the history and the field.
        runs: How many times to draw the noise, and a synthetic signal. All runs share the graph.
        batch_size: How many runs are computed together. All by default.
        nodes: The size of a synthetic graph (256 by default), or of a random sample of a file's nodes.
        neighbours: How many nearest nodes each is joined to, where the graph is built here.
        variable: Which variable of a NetCDF file to read.
        region: South, north, west and east edges in degrees, for a NetCDF file.
        period: First and last year, month or day, for a NetCDF file.
        seed: For the graph, the signals and the noise.
    """

    field: Field
    """The first run's field without added noise, once `setup` has run."""

    def __init__(
        self,
        source: str,
        history: int = 20,
        val_steps: int = 0,
        test_steps: int | None = None,
        add_noise: float = 0.0,
        runs: int = 1,
        batch_size: int | None = None,
        nodes: int | None = None,
        neighbours: int = 6,
        variable: str | None = None,
        region: list[float] | None = None,
        period: list[str | int] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.source = source
        self.history = whole_number("history", history, 1)
        self.val_steps = whole_number("val_steps", val_steps, 0)
        self.test_steps = None if test_steps is None else whole_number("test_steps", test_steps, 1)
        self.add_noise = real_number("add_noise", add_noise)
        self.runs = whole_number("runs", runs, 1)
        self.batch_size = self.runs if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.nodes, self.neighbours = nodes, neighbours
        self.variable, self.region, self.period = variable, region, period
        self.seed = whole_number("seed", seed, 0)

    @property
    def graph(self) -> Graph:
        return self.field.graph

    @property
    def test_start(self) -> int:
        """The index of the first test snapshot."""
        return self.history + self.val_steps

    def setup(self, stage: str | None = None) -> None:
        if hasattr(self, "field"):
            return
        field, truth = self._load()
        self._truth = self._noisy = torch.from_numpy(truth).expand(self.runs, -1, -1)
        if self.add_noise:
            # Time comes first in the draw, so that a longer period leaves the earlier noise as it was.
            shape = len(field.x), self.runs, field.graph.num_nodes
            noise = np.random.default_rng([self.seed, 2]).normal(0, self.add_noise, shape)
            self._noisy = self._truth + torch.from_numpy(noise).transpose(0, 1)
        self.field = field

    def val_dataloader(self) -> DataLoader[Episode]:
        if not self.val_steps:
            raise ValueError("val_steps=0 leaves no validation period")
        return self._episodes(self.history, self.test_start)

    def test_dataloader(self) -> DataLoader[Episode]:
        return self._episodes(self.test_start, len(self.field.x))

    def _episodes(self, start: int, stop: int) -> DataLoader[Episode]:
        if self._truth[:, start:stop].isnan().all():
            raise ValueError(f"{self.source} has no values in snapshots {start} to {stop - 1}")
        episodes = [
            Episode(noisy[start - self.history : start], noisy[start:stop], truth[start:stop])
            for noisy, truth in zip(self._noisy, self._truth, strict=True)
        ]
        return DataLoader(episodes, self.batch_size)  # type: ignore[arg-type]

    def _load(self) -> tuple[Field, np.ndarray]:
        """The field, and its values for each run (or for all alike), `[runs or 1, T, N]`."""
        if Path(self.source).suffix.lower() in _NETCDF_SUFFIXES:
            field = read_netcdf(
                self.source, self.variable, self.region, self.period, self.nodes, self.neighbours, self.seed
            )
            return self._cut(field)
        for option in ("variable", "region", "period"):
            if getattr(self, option) is not None:
                raise ValueError(f"{option} applies only to a NetCDF file, but the source is {self.source!r}")
        if self.source in SIGNALS:
            return self._synthesise()
        field = read_field(self.source)
        if self.nodes is not None:
            field = sample_nodes(field, self.nodes, self.neighbours, self.seed)
        return self._cut(field)

    def _synthesise(self) -> tuple[Field, np.ndarray]:
        graph = sensor_graph(
            _SYNTHETIC_NODES if self.nodes is None else self.nodes, self.neighbours, self.seed
        )
        steps = self.test_start + (self.test_steps or _SYNTHETIC_TEST_STEPS)
        signals = SIGNALS[self.source](graph, steps, self.runs, self.seed)
        return Field(x=signals[0], graph=graph, time=np.arange(steps), name=self.source, units=""), signals

    def _cut(self, field: Field) -> tuple[Field, np.ndarray]:
        needed = self.test_start + (self.test_steps or 1)
        if len(field.x) < needed:
            raise ValueError(
                f"{self.source} has {len(field.x)} snapshots, but history={self.history}, "
                f"val_steps={self.val_steps} and test_steps={self.test_steps} need {needed}"
            )
        if self.test_steps is not None:
            time = None if field.time is None else field.time[:needed]
            field = replace(field, x=field.x[:needed], time=time)
        return field, np.array(field.x, dtype=float)[None]
