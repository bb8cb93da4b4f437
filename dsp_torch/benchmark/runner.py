"""Runs every method on every task and seed, and keeps each result as soon as it is there."""

import json
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from dsp_torch._checks import check_writable, whole_number
from dsp_torch.benchmark import output, table
from dsp_torch.benchmark.fingerprints import digest, library_digest, task_digest
from dsp_torch.benchmark.methods import Fitting, Method, Source, by_short_name, resolve_methods
from dsp_torch.benchmark.run import Failure, Run, attempt
from dsp_torch.benchmark.tasks import Task, load_task

TaskSource = str | Path | Task


@dataclass(frozen=True)
class Comparison:
    """What a benchmark found. Printing it shows the table.

    Attributes:
        results: A row for each run, as in `results.csv`.
        failures: The runs that have no row: `task`, `method`, `seed`, `message` and `traceback`.
    """

    results: pd.DataFrame
    failures: list[Failure]

    @property
    def summary(self) -> pd.DataFrame:
        """Means and standard errors over the seeds."""
        return table.summarise(self.results)

    def __str__(self) -> str:
        return table.as_text(self.summary) if len(self.results) else "No run finished."


def benchmark(
    tasks: Sequence[TaskSource],
    methods: Sequence[Source] | Mapping[str, Source],
    seeds: int | Sequence[int] = 3,
    out: str | Path = "runs/benchmark",
    *,
    sensors: int | Sequence[int] | None = None,
    hops: float | Sequence[float] | None = None,
    tune_on: str = "validation",
    max_epochs: int | None = None,
    max_steps: int | None = None,
    jobs: int = 1,
    progress: bool = True,
    **task_options: Any,
) -> Comparison:
    """Compare methods, and write the results, the table and a plot into `out`.

    Runs that `out` already holds, with the same data, settings and code, are not repeated. A method that
    fails loses only its own rows, with a warning.

    Args:
        tasks: Names or files for `load_task`, or `Task`s, which stay the same for every seed.
        methods: Names, recipes, checkpoints, or functions from a `Task` to a `Rollout`. A dict names them.
        seeds: How many, counted from 0, or which. All methods see the same data for a seed.
        out: The output folder.
        sensors: K, or several to sweep. Each task's own by default.
        hops: P, likewise.
        tune_on: `"validation"`, or `"test"` to give the tuned methods hindsight, which their names then say.
        max_epochs: Replaces that of every recipe.
        max_steps: Stops every training after that many updates.
        jobs: How many runs at a time, or −1 for one on each core. `joblib.parallel_config` picks the backend.
        progress: Whether to report each run on standard error.
        task_options: Further arguments of `load_task`, such as `history` or `edges`.
    """
    out, seeds = Path(out), _seeds(seeds)
    if tune_on not in ("validation", "test"):
        raise ValueError(f"tune_on must be validation or test, got {tune_on!r}")
    jobs = jobs if jobs == -1 else whole_number("jobs", jobs, 1)
    given = {"max_epochs": max_epochs, "max_steps": max_steps}
    limits = {name: whole_number(name, value, 1) for name, value in given.items() if value is not None}
    fitting = Fitting(tune_on, limits, progress and jobs == 1 and sys.stderr.isatty())
    named, sources = resolve_methods(methods), by_short_name(tasks, "tasks")
    fleets = list(product(_sweep(sensors), _sweep(hops)))
    if not (total := len(sources) * len(fleets) * len(named) * len(seeds)):
        raise ValueError("a benchmark needs at least one task, method and seed")
    check_writable(out)
    runs = _runs(_Tasks(sources, fleets, seeds[0], task_options), named, seeds, fitting)

    with tqdm(total=total, desc="Runs", leave=False, disable=None if progress else True) as bar:
        record = _Record(out.resolve(), bar, progress)
        # Workers get plain copies of the arrays, since a cluster cannot share this machine's memory maps.
        parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        pending = (run for run in runs if not record.recall(run))
        for number, outcome in parallel(delayed(attempt)(r, fitting, record.folder(r.key)) for r in pending):
            record.add(number, outcome)

    comparison = Comparison(record.results(), [record.failures[n] for n in sorted(record.failures)])
    output.write_all(out, comparison.results, comparison.failures)
    output.log_runs(out / "tensorboard", record.ordered())
    for task, method, message in dict.fromkeys((f.task, f.method, f.message) for f in comparison.failures):
        warnings.warn(f"{method} failed on {task}: {message}", stacklevel=2)
    return comparison


class _Tasks:
    """Loads tasks seed by seed, to bound memory. The first seed's load at once, to report bad input early."""

    def __init__(
        self, sources: dict[str, TaskSource], fleets: list[Any], first_seed: int, options: dict[str, Any]
    ) -> None:
        self.sources, self._fleets, self._options = sources, fleets, options
        self._loaded: dict[tuple[str, int], list[Task]] = {}
        self._loaded = {(name, first_seed): self.swept(name, first_seed) for name in sources}

    def swept(self, name: str, seed: int) -> list[Task]:
        if (name, seed) in self._loaded:
            return self._loaded.pop((name, seed))
        source = self.sources[name]
        task = source if isinstance(source, Task) else load_task(source, seed, **self._options)
        return [replace(task, name=name).with_fleet(*fleet) for fleet in self._fleets]


class _Record:
    """The outcomes so far. Each row is also a file, from which a later call resumes."""

    def __init__(self, out: Path, bar: tqdm, verbose: bool) -> None:
        self.out, self._bar, self._verbose = out, bar, verbose
        self.rows: dict[int, dict[str, Any]] = {}
        self.failures: dict[int, Failure] = {}

    def folder(self, key: str) -> Path:
        return self.out / "runs" / key

    def ordered(self) -> list[dict[str, Any]]:
        return [row for _, row in sorted(self.rows.copy().items())]

    def results(self) -> pd.DataFrame:
        return pd.DataFrame(self.ordered()).drop(columns="mse_by_step", errors="ignore")

    def recall(self, run: Run) -> bool:
        """Take the run's row from an earlier call, if there is one."""
        if run.method.fingerprint() is None:
            return False
        try:
            row = json.loads((self.folder(run.key) / "row.json").read_bytes())
        except (OSError, ValueError):
            return False
        self.rows[run.number] = row
        self._report(row, f"MSE {row['mse']:.4g}, kept from an earlier call")
        return True

    def add(self, number: int, outcome: dict[str, Any] | Failure) -> None:
        if isinstance(outcome, Failure):
            self.failures[number] = outcome
            self._report(outcome._asdict(), "failed")
            return
        self.rows[number] = outcome
        output.write_text(self.folder(outcome["run"]) / "row.json", json.dumps(outcome))
        output.write_results(self.out, self.results())
        self._report(
            outcome, f"MSE {outcome['mse']:.4g} in {outcome['seconds'] + outcome['fit_seconds']:.0f} s"
        )

    def _report(self, row: dict[str, Any], news: str) -> None:
        self._bar.update()
        fleet = f", K {row['sensors']}, P {row['hops']}" if "sensors" in row else ""
        run = table.printable(f"{row['task']}{fleet}, {row['method']}, seed {row['seed']}")
        if self._verbose:
            tqdm.write(f"[{len(self.rows) + len(self.failures)}/{self._bar.total}] {run}: {news}", sys.stderr)


def _runs(tasks: _Tasks, methods: dict[str, Method], seeds: list[int], fitting: Fitting) -> Iterator[Run]:
    numbers = count()
    shared = library_digest(), fitting.tune_on, fitting.limits
    fingerprints = {name: method.fingerprint() for name, method in methods.items()}
    for task_name, seed in product(tasks.sources, seeds):
        for task in tasks.swept(task_name, seed):
            data = task_digest(task)
            for name, method in methods.items():
                key = digest(shared, task_name, data, name, fingerprints[name], seed)
                yield Run(next(numbers), key, task, name, method, seed)


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Real):
        return list(range(whole_number("seeds", seeds, 1)))
    return list(dict.fromkeys(whole_number("a seed", seed, 0) for seed in seeds))


def _sweep(values: Any) -> list[Any]:
    return [values] if values is None or isinstance(values, Real) else list(dict.fromkeys(values))
