"""A single run's history as the tracker takes it in: screened for faults, and with what else is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.log import Log
from dsp_torch.statespace import Measurements
from dsp_torch.statespace.covariates import CovariateMoments
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.inference.variable_faults import faulty_readings, faulty_snapshots


@dataclass(frozen=True)
class TrustedHistory:
    """The readings of N·V points over T steps, without their faults.

    Attributes:
        snapshots: `[T, N·V]`, with NaN for a gap.
        suspect: Where faults were left out, `[T, N·V]`.
        variables: V.
        covariates: Those that change in time, `[T, N, C]`.
        listed: The readings one by one, if they came as a `Log`.
        reference: The numbers of the sensors that are known to be true.
    """

    snapshots: Tensor
    suspect: Tensor
    variables: int
    covariates: Tensor | None
    listed: Measurements | None
    reference: tuple[int, ...]

    @classmethod
    def of(
        cls,
        run: Tensor | Log,
        graph: Graph,
        variables: int,
        covariates: Tensor | None,
        reference: Sequence[Any],
        like: Tensor,
    ) -> "TrustedHistory":
        if isinstance(run, Tensor):
            suspect = faulty_snapshots(run.detach(), variables)
            trusted = run.masked_fill(suspect, torch.nan) if suspect.any() else run
            return cls(trusted, suspect, variables, covariates, None, numbered(reference))
        log, shape = run.measurements(variables, like), (run.steps, graph.num_nodes * variables)
        bad = faulty_readings(log, *shape, variables)
        suspect, log = ~log[bad].snapshots(*shape).isnan(), log[~bad].with_covariates(covariates, variables)
        numbers = numbered(reference) if run.sensor is None else tuple(run.sensor_numbers(reference).tolist())
        return cls(log.snapshots(*shape), suspect, variables, covariates, log, numbers)

    @cached_property
    def is_dense(self) -> bool:
        return DenseHistory.suits(self.snapshots, self.variables)

    @cached_property
    def log(self) -> Measurements:
        return self.last(len(self.snapshots))

    @property
    def moments(self) -> CovariateMoments | None:
        return None if self.covariates is None else CovariateMoments.of(self.covariates)

    @property
    def sensors_overlap(self) -> bool:
        """Whether any point was read by two named sensors."""
        if self.listed is None or self.listed.sensor is None:
            return False
        pairs = torch.stack([self.listed.node, self.listed.sensor]).unique(dim=1)
        return pairs.shape[1] > len(pairs[0].unique())

    def last(self, steps: int) -> Measurements:
        """The readings of that many last steps."""
        first = max(0, len(self.snapshots) - steps)
        if self.listed is not None:
            return self.listed[self.listed.time >= first]
        return Measurements.of(self.snapshots[first:], first).with_covariates(self.covariates, self.variables)

    def without(self, hidden: Tensor) -> "TrustedHistory":
        """Without the readings that are `hidden` `[T, N·V]`."""
        listed = self.listed and self.listed[~hidden[self.listed.time, self.listed.node]]
        return replace(self, snapshots=self.snapshots.masked_fill(hidden, torch.nan), listed=listed)


def numbered(reference: Sequence[Any]) -> tuple[int, ...]:
    """The sensors that are given by number. Names are left out, since only a `Log` can resolve them."""
    return tuple(each for each in reference if isinstance(each, int))
