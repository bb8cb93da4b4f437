"""Synthetic signals, bundled data and users' files, cut in time order into episodes."""

import inspect
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.data import ConcatDataset, DataLoader, DistributedSampler

from dsp_torch._checks import real_number, whole_number
from dsp_torch.data import Field, read_field
from dsp_torch.data.datasets.simulation import SIMULATIONS, realisation
from dsp_torch.data.synthetic import SIGNALS, sensor_graph
from dsp_torch.graph import Graph
from dsp_torch.nn._covariates import checked_covariates
from dsp_torch.training.episode import Episode
from dsp_torch.training.windows import Windows

_SYNTHETIC_NODES, _SYNTHETIC_TEST_STEPS = 256, 20
_SIMULATED_TEST_STEPS, _NEIGHBOURS = 200, 6
_WINDOW_STEPS, _WINDOWS_PER_BATCH = 24, 4


class FieldDataModule(LightningDataModule):
    """Cuts a field into history, training, validation and test periods, in that order.

    An episode's history is everything before it, so no episode sees its future.

    Args:
        source: A synthetic signal (bandlimited, piecewise-constant), a simulated field (plumes, fronts,
            slicks), a bundled data set, or a file that `read_field` takes.
        history: How many snapshots come before the first episode.
        train_steps: The length of the training period.
        val_steps: The length of the validation period.
        test_steps: The length of the test period. By default the rest of a file, 20 steps of a synthetic
            signal, or 200 of a simulated field.
        episode_steps: The length of a training episode. The whole training period by default.
        episode_stride: Steps between the starts of training episodes. Their length by default.
        add_noise: The standard deviation of Gaussian noise added to the history and the field.
        runs: How many times to draw the noise, and a signal or simulation. All runs share the graph.
        batch_size: How many runs are computed together. All by default.
        nodes: A file of node ids and coordinates.
        edges: A file of edges.
        num_nodes: The size of a synthetic graph (256 by default), or of a random sample of a file's nodes.
        neighbours: How many nearest nodes each is joined to, where the graph is built here.
        variable: Which variable to read, if the file has several; or a list of them, to track together.
        region: South, north, west and east edges in degrees.
        period: First and last year, month or day.
        read_options: Any other options of `read_field`, such as `{distances: true}`.
        seed: For the graph, the signals and the noise.
        windows: If above 0, an epoch is that many batches of random windows from before the validation
            period, with random starts. A batch has `batch_size` (4) windows of `episode_steps` (24).
        others: Further fields for the same model. Each is a dict of the arguments that differ from these.
        covariates: The names of the file's covariates, static or changing, as for `read_field`.
        covariate_file: Another file that holds them.
    """

    field: Field
    """The first run's field without added noise, once `setup` has run."""

    def __init__(
        self,
        source: str,
        history: int = 20,
        train_steps: int = 0,
        val_steps: int = 0,
        test_steps: int | None = None,
        episode_steps: int | None = None,
        episode_stride: int | None = None,
        add_noise: float = 0.0,
        runs: int = 1,
        batch_size: int | None = None,
        nodes: str | None = None,
        edges: str | None = None,
        num_nodes: int | None = None,
        neighbours: int = _NEIGHBOURS,
        variable: str | list[str] | None = None,
        region: list[float] | None = None,
        period: list[str | int] | None = None,
        read_options: dict[str, Any] | None = None,
        seed: int = 0,
        windows: int = 0,
        others: list[dict[str, Any]] | None = None,
        covariates: list[str] | None = None,
        covariate_file: str | None = None,
    ) -> None:
        own = {name: value for name, value in locals().items() if name not in ("self", "others", "__class__")}
        super().__init__()
        if unknown := sorted({name for other in others or () for name in other} - own.keys()):
            raise ValueError(f"others takes the data module's own arguments, got {unknown[0]!r}")
        self._all = [self, *(FieldDataModule(**own | other) for other in others or ())]
        self.windows = whole_number("windows", windows, 0)
        self._windows_per_batch = batch_size or _WINDOWS_PER_BATCH
        self.source = source
        self.history = whole_number("history", history, 1)
        self.train_steps = whole_number("train_steps", train_steps, 0)
        self.episode_steps = (
            None if episode_steps is None else whole_number("episode_steps", episode_steps, 1)
        )
        self.episode_stride = (
            None if episode_stride is None else whole_number("episode_stride", episode_stride, 1)
        )
        self.val_steps = whole_number("val_steps", val_steps, 0)
        self.test_steps = None if test_steps is None else whole_number("test_steps", test_steps, 1)
        self.add_noise = real_number("add_noise", add_noise)
        self.runs = whole_number("runs", runs, 1)
        self.batch_size = self.runs if batch_size is None else whole_number("batch_size", batch_size, 1)
        self.num_nodes, self.neighbours = num_nodes, neighbours
        self.seed = whole_number("seed", seed, 0)
        common: dict[str, Any] = {
            "nodes": nodes,
            "edges": edges,
            "variable": variable,
            "region": region,
            "period": period,
        }
        common |= {"covariates": covariates, "covariate_file": covariate_file}
        allowed = (
            inspect.signature(read_field).parameters.keys() - inspect.signature(FieldDataModule).parameters
        )
        if unknown := sorted((read_options or {}).keys() - allowed):
            raise ValueError(f"read_options takes {', '.join(sorted(allowed))}, got {unknown[0]!r}")
        given = {name: value for name, value in common.items() if value is not None}
        self._file_options: dict[str, Any] = given | (read_options or {})

    @property
    def graph(self) -> Graph:
        return self.field.graph

    @property
    def val_start(self) -> int:
        """The index of the first validation snapshot."""
        return self.history + self.train_steps

    @property
    def test_start(self) -> int:
        """The index of the first test snapshot."""
        return self.val_start + self.val_steps

    def period_of(self, stage: str) -> tuple[int, int]:
        """The first snapshot of a stage's episodes, and the one after its last. A fit includes validation."""
        if stage == "test":
            return self.test_start, len(self.field.x)
        return self.history if stage == "fit" else self.val_start, self.test_start

    def true_values(self, stage: str) -> list[torch.Tensor]:
        """Each field's values in that period, `[runs or 1, T, N]`. A fit's begin with the history."""
        periods = [(data, *data.period_of(stage)) for data in self._all]
        return [data._distinct[:, 0 if stage == "fit" else start : stop] for data, start, stop in periods]

    def setup(self, stage: str | None = None) -> None:
        if hasattr(self, "field"):
            return
        for other in self._all[1:]:
            other.setup()
        field, truth = self._load()
        self._distinct = torch.from_numpy(truth)
        self._truth = self._noisy = self._distinct.expand(self.runs, *truth.shape[1:])
        if self.add_noise:
            # Time comes first in the draw, so that a longer period leaves the earlier noise as it was.
            shape = len(field.x), self.runs, *field.x.shape[1:]
            noise = np.random.default_rng([self.seed, 2]).normal(0, self.add_noise, shape)
            self._noisy = self._truth + torch.from_numpy(noise).transpose(0, 1)
        self._covariates = None
        if field.covariates is not None:  # Gaps are filled in time order, before the field is cut up.
            self._covariates = checked_covariates(
                field.covariates, field.graph, self._truth, torch.Size(), len(field.x), None
            )
        self.field = field

    def train_dataloader(self) -> DataLoader[Episode]:
        if not any(data.train_steps or data.windows for data in self._all):
            raise ValueError("train_steps=0 leaves no training period")
        return DataLoader(
            ConcatDataset([data._training() for data in self._all]), batch_size=None, shuffle=True
        )

    def val_dataloader(self) -> DataLoader[Episode]:
        return self._evaluation([data._held_out(data.val_start, data.test_start) for data in self._all])

    def test_dataloader(self) -> DataLoader[Episode]:
        return self._evaluation([data._held_out(data.test_start, len(data.field.x)) for data in self._all])

    def predict_dataloader(self) -> DataLoader[Episode]:
        return self.test_dataloader()

    def _training(self) -> Any:
        if self.windows:
            steps, known = self.episode_steps or _WINDOW_STEPS, self._covariates
            noisy, truth = (x[:, : self.val_start] for x in (self._noisy, self._truth))
            known = None if known is None else known[: self.val_start]
            sizes = steps, self._windows_per_batch, self.windows
            return Windows(noisy, truth, self.graph, *sizes, known, tuple(self.field.variables))
        length = min(self.episode_steps or self.train_steps, self.train_steps)
        starts = (
            range(self.val_start - length, self.history - 1, -(self.episode_stride or length))
            if length
            else ()
        )
        return [episode for start in starts for episode in self.episodes(start, start + length)]

    def _held_out(self, start: int, stop: int) -> list[Episode]:
        if start < stop and self._truth[:, start:stop].isnan().all():
            raise ValueError(f"{self.source} has no values in snapshots {start} to {stop - 1}")
        return self.episodes(start, stop) if start < stop else []

    def _evaluation(self, by_field: list[list[Episode]]) -> DataLoader[Episode]:
        episodes: Any = [episode for each in by_field for episode in each]
        # Every process gets every episode. Sharding would pad the shards, and bias the mean.
        sampler: Any = DistributedSampler(episodes, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(episodes, batch_size=None, sampler=sampler)

    def episodes(self, start: int, stop: int) -> list[Episode]:
        """The snapshots from `start` to before `stop`, as an episode for each batch of runs."""
        known: dict[str, Any] = {"graph": self.graph, "variable_names": tuple(self.field.variables)}
        if self._covariates is not None:
            known |= {
                "history_covariates": self._covariates[:start],
                "covariates": self._covariates[start:stop],
            }
        batches = zip(self._noisy.split(self.batch_size), self._truth.split(self.batch_size), strict=True)
        return [
            Episode(
                noisy[:, :start], noisy[:, start:stop], truth[:, start:stop], f"{start}/{number}", **known
            )
            for number, (noisy, truth) in enumerate(batches)
        ]

    def _load(self) -> tuple[Field, np.ndarray]:
        """The field, and its values for each run (or for all alike), `[runs or 1, T, N]`."""
        if self.source in SIGNALS or self.source in SIMULATIONS:
            return self._synthesise()
        field = read_field(
            self.source,
            num_nodes=self.num_nodes,
            neighbours=self.neighbours,
            seed=self.seed,
            **self._file_options,
        )
        rank_zero_only(print)(field.full_summary)
        return self._cut(field)

    def _synthesise(self) -> tuple[Field, np.ndarray]:
        if self._file_options:
            raise ValueError(
                f"{next(iter(self._file_options))} is for reading a file, but {self.source} is synthetic; "
                "its size is num_nodes"
            )
        nodes = _SYNTHETIC_NODES if self.num_nodes is None else self.num_nodes
        if self.source in SIMULATIONS:
            return self._simulate(nodes)
        graph = sensor_graph(nodes, self.neighbours, self.seed)
        steps = self.test_start + (self.test_steps or _SYNTHETIC_TEST_STEPS)
        signals = SIGNALS[self.source](graph, steps, self.runs, self.seed)
        return Field(x=signals[0], graph=graph, time=np.arange(steps), name=self.source, units=""), signals

    def _simulate(self, nodes: int) -> tuple[Field, np.ndarray]:
        if self.neighbours != _NEIGHBOURS:
            raise ValueError(
                f"{self.source} is simulated with neighbours={_NEIGHBOURS}, got {self.neighbours}"
            )
        steps = self.test_start + (self.test_steps or _SIMULATED_TEST_STEPS)
        fields = [realisation(self.source, nodes, steps, self.seed, run) for run in range(self.runs)]
        return fields[0], np.array([field.x for field in fields], dtype=float)

    def _cut(self, field: Field) -> tuple[Field, np.ndarray]:
        needed = self.test_start + (self.test_steps or 1)
        if len(field.x) < needed:
            raise ValueError(
                f"{self.source} has {len(field.x)} snapshots, but history={self.history}, "
                f"train_steps={self.train_steps}, val_steps={self.val_steps} "
                f"and test_steps={self.test_steps} need {needed}"
            )
        if self.test_steps is not None:
            field = field.steps(slice(needed))
        return field, np.array(field.x, dtype=float)[None]
