"""`Fleet`: live use from a folder."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from dsp_torch._checks import check_writable, whole_number
from dsp_torch._wording import counted
from dsp_torch.data import Field
from dsp_torch.data.checks.limits import check_values
from dsp_torch.fleet import intake, recovery, remarks, replay, steering, vehicles
from dsp_torch.fleet.amendments import Pairs, amended
from dsp_torch.fleet.first_state import first_state
from dsp_torch.fleet.forms import write_form
from dsp_torch.fleet.journal import Entry, Journal, locked
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.publishing import Staging, distrusted_table, sensor_table, write_pages
from dsp_torch.fleet.results import Outlook, Schedule, Status
from dsp_torch.fleet.timeline import times_ahead
from dsp_torch.nn import Rollout, State
from dsp_torch.report import files, routes
from dsp_torch.storage import load

STATE_NAME = "state.pt"
_MOST_STEPS_AHEAD = 10_000

Source: TypeAlias = str | os.PathLike | pd.DataFrame


class Fleet:
    """A model that runs from a folder, whose journal holds every reading.

    The estimate depends on the set of readings, and not on the order in which they came. Every method reads
    the folder afresh. One that changes it does so wholly or not at all, and writes the results, the next
    routes and the map page. Bad input raises a `ValueError`. Make one with `Fleet.open` or `Fleet.start`.
    """

    def __init__(
        self, path: str | os.PathLike, out: str | os.PathLike | None = None, device: Any = "cpu", **parts: Any
    ) -> None:
        path = Path(path).expanduser()
        is_folder = path.is_dir() or not (path.suffix or path.exists() or out is not None)
        self.path = path / STATE_NAME if is_folder else path
        self.out = self.path.parent if out is None else Path(out).expanduser()
        self._load: replay.Loader = partial(load, device=device, **parts)

    def __repr__(self) -> str:
        return f"Fleet({str(self.path)!r})"

    @classmethod
    def open(
        cls, path: str | os.PathLike, out: str | os.PathLike | None = None, device: Any = "cpu", **parts: Any
    ) -> "Fleet":
        """The fleet in a folder, or of a state file.

        Args:
            path: The folder that holds `state.pt`, or the state file itself.
            out: Where results go, if not beside the state file.
            device: As for `dsp.load`, like any `parts` of your own.
        """
        fleet = cls(path, out, device, **parts)
        recovery.check_state(fleet.path, journal_will_do=True)
        return fleet

    @classmethod
    def start(cls, path: str | os.PathLike, model: Rollout, field: Field, **options: Any) -> "Fleet":
        """A new fleet in the folder `path`. The `options` are those of `begin`."""
        fleet = cls(path)
        fleet.begin(model, field, **options)
        return fleet

    @torch.no_grad()
    def begin(
        self,
        model: Rollout,
        field: Field,
        history: int | None = None,
        positions: Any = None,
        shift: str | None = None,
        overwrite: bool = False,
    ) -> Status:
        """Learn from a field and place the sensors.

        Args:
            model: Built on `field.graph`.
            field: Gives the history, the clock, and the names of the variables and the covariates.
            history: How many of its first snapshots to learn from. All by default.
            positions: As for `Rollout.start`.
            shift: The hours in which the vehicles drive, such as `"08:00-18:00"`. With bases, the model's
                `return_every` must be the shift's number of steps.
            overwrite: Whether to replace a fleet that exists.
        """
        recovery.check_free(self.path, overwrite)
        for folder in self.out, self.path.parent:
            check_writable(folder)
            folder.mkdir(parents=True, exist_ok=True)
        count = len(field.x) if history is None else whole_number("history", history, 0)
        state, setup = first_state(model, field, count, positions, shift)
        with locked(self.path) as journal:
            recovery.check_free(self.path, overwrite)  # Another start may have finished meanwhile.
            now = Progress.first(model, state, setup, journal)
            if steering.next_duty(now)[1] is not None:
                now = steering.steered(now, state.positions.tolist())
            return self._commit(journal, now, {"kind": "first"}, None)

    def load(self) -> tuple[Rollout, State]:
        """The model and the state as they are now."""
        recovery.check_state(self.path)
        return self._load(self.path)

    @torch.no_grad()
    def step(
        self,
        *readings: Source | Sequence[Source],
        covariates: str | os.PathLike | None = None,
        **options: Any,
    ) -> Status:
        """Take in readings, whatever steps they belong to, and choose the next routes.

        Args:
            readings: Files or DataFrames: forms, tables of node and reading, or pieces of a log.
            covariates: A file with those that change in time, if the fleet was started with any.
            options: `variable`, `columns`, `select`, `crs` and the options for text, as for `read_field`.
        """
        with self._changing() as journal, _as_files(readings) as paths:
            before, head, adopt, notes = recovery.current(journal, self._load)
            known = None if covariates is None else Path(covariates)
            try:
                rows, dropped = intake.read_files(paths, before, options)
                new = intake.taken_in(
                    rows, before, partial(replay.entries_after, journal, head), known, options
                )
                entry = {"kind": "step", "file": ", ".join(path.name for path in paths)} | new.entry
                now, trail = replay.advanced(journal, head, before, entry, self._load)
                origins = steering.whereabouts(before, new.rows, new.is_record)
                now = steering.steered(
                    replace(now, closed=now.tick if new.is_record else now.closed), origins, before.state
                )
            except ValueError as error:
                named = any(str(path) in str(error) or path.name in str(error) for path in paths)
                raise ValueError(
                    f"{'' if named else f'{paths[0]}: '}{error}. The state is unchanged"
                ) from None
            distrusted = distrusted_table(trail.distrusted, now, new.rows)
            status = self._commit(journal, now, entry, head, adopt, list(trail.frames), distrusted)
        return replace(
            status,
            readings=int(new.rows["value"].count()),
            steps=new.rows["tick"].nunique(),
            missed=remarks.missed(before, now, new.rows),
            distrusted=distrusted,
            notes=[
                *notes,
                *dropped,
                *new.notes,
                *remarks.on_vehicles(before, origins, new.rows),
                *status.notes,
            ],
        )

    @torch.no_grad()
    def amend(
        self,
        close: Pairs = (),
        reopen: Pairs = (),
        add: Pairs = (),
        retire: Sequence[Any] = (),
        replace: Pairs = (),
    ) -> Status:
        """Change the streets or the vehicles, and choose the next routes again. Nodes are given by id.

        Args:
            close: Pairs of nodes. No vehicle drives between them, either way.
            reopen: Pairs that were closed.
            add: Pairs of a new vehicle's name and its node, which is also its base if the fleet has bases.
            retire: Vehicles, by name or by the number of their sensor.
            replace: Pairs of such a vehicle and the name of the one that takes over its routes.
        """
        closed, reopened, added, replaced = changes = [
            _pairs(name, given)
            for name, given in (("close", close), ("reopen", reopen), ("add", add), ("replace", replace))
        ]
        retired = [retire] if isinstance(retire, str | int) else list(retire)
        if not any(changes) and not retired:
            raise ValueError(
                "there is nothing to amend; close or reopen a street, or add, retire or replace a vehicle"
            )
        with self._changing() as journal:
            now, head, adopt, _ = recovery.current(journal, self._load)
            now = amended(now, closed, reopened, added, retired, replaced)
            frames = replay.last_frames(journal, head, self._load)
            return self._commit(journal, now, {"kind": "amend"}, head, adopt, frames)

    @torch.no_grad()
    def undo(self, steps: int = 1) -> Status:
        """Take back that many calls of `step` or `amend`, each with all its files."""
        whole_number("--steps", steps, 1)
        with self._changing() as journal:
            target, latest = recovery.undo_target(journal, steps), self._load(self.path)[1].steps
            now, trail, agrees = replay.restored(journal, target, self._load)
            status = self._commit(
                journal, now, {"kind": "undo", "count": steps}, target, None, list(trail.frames)
            )
        return replace(
            status, steps=latest - now.state.steps, notes=[recovery.DISAGREES] * (not agrees) + status.notes
        )

    @torch.no_grad()
    def rebuild(self) -> Status:
        """Check the state file against the journal, restore it if it is lost or old, and write
        its results.
        """
        with self._changing(journal_will_do=True) as journal:
            now, previous, frames, notes = recovery.rebuilt(journal, self._load)
            status = self._commit(
                journal, now, {"kind": "first" if previous is None else "rebuild"}, previous, None, frames
            )
        return replace(status, notes=notes + status.notes)

    @torch.no_grad()
    def plan(self, steps: int | None = None, covariates: str | os.PathLike | None = None) -> Schedule:
        """The routes for that many steps on duty: by default the rest of the shift, or one.

        They also go on the map page. The state does not change.
        """
        now, head = self._now()
        if steps is None:
            shift, place = now.setup.shift, steering.next_duty(now)[1]
            steps = 1 if shift is None or place is None else shift.steps(now.state.interval) - place
        table, time = steering.planned(now, _checked_steps(steps))
        if covariates is not None and steps > 1:
            known = intake.known_covariates(
                Path(covariates), now, None if time is None else time.tolist(), {}
            )
            table, time = steering.planned(now, steps, np.broadcast_to(known, (steps, *np.shape(known)[1:])))  # type: ignore[arg-type]
        graph, first, names = now.model.graph, now.state.steps + 1, now.setup.steered
        self.out.mkdir(parents=True, exist_ok=True)
        target = self.out / f"plan-{first - 1:05}.csv"
        files.write_routes(target, graph, table, time, first_step=first, vehicles=names)
        written = [target, *routes.write_tracks(target, graph, table, time, names)]
        frames = replay.last_frames(Journal(self.path), head, self._load)
        if Journal(self.path).head() == head:  # Otherwise a change has written a newer page meanwhile.
            write_pages(self.out, now, frames, table, time)
        return Schedule(table, time, first, graph.node_id, names, written)

    @torch.no_grad()
    def forecast(self, steps: int = 1, covariates: str | os.PathLike | None = None) -> Outlook:
        """The field at that many steps ahead, given a file of any `covariates` for them. Nothing changes."""
        now, _ = self._now()
        model, state, graph = now.model, now.state, now.model.graph
        check_values(_checked_steps(steps), graph.num_nodes * (model.variables or 1))
        time, file = times_ahead(state, steps), None if covariates is None else Path(covariates)
        known = intake.known_covariates(file, now, None if time is None else time.tolist(), {})
        given = {} if known is None else {"covariates": np.broadcast_to(known, (steps, *known.shape[1:]))}
        ahead = model.forecast(state, steps, **given)
        estimate, std = ahead.estimate.cpu().numpy(), ahead.std.cpu().numpy()
        self.out.mkdir(parents=True, exist_ok=True)
        target = self.out / f"forecast-{state.steps:05}.csv"
        files.write_forecast(target, graph, time, estimate, std, variables=now.setup.variables)
        return Outlook(estimate, std, time, state.steps + 1, target)

    def _now(self) -> tuple[Progress, Entry | None]:
        recovery.check_state(self.path)
        return recovery.current(Journal(self.path), self._load, strict=False)[:2]

    @contextmanager
    def _changing(self, journal_will_do: bool = False) -> Iterator[Journal]:
        recovery.check_state(self.path, journal_will_do)
        with locked(self.path) as journal:
            if any(self.out.glob(".staged-*")):
                Staging.finish(self.out, self.path, journal.head())
            yield journal

    def _commit(
        self,
        journal: Journal,
        now: Progress,
        entry: Entry,
        previous: Entry | None,
        adopt: Entry | None = None,
        frames: Sequence[replay.Frame] = (),
        distrusted: pd.DataFrame | None = None,
    ) -> Status:
        """Stage the results, change the state and the journal together, and only then publish the results."""
        staging, state, graph, setup = (
            Staging(self.out, self.path, journal.size),
            now.state,
            now.model.graph,
            now.setup,
        )
        moves, due, last = routes.pending(state), steering.due_time(now), replay.Frame.of(state)
        tables = {f"distrusted-{state.steps:05}.csv": distrusted, "sensors.csv": sensor_table(now)}
        try:
            staging.folder.mkdir(parents=True, exist_ok=True)
            form, notes = write_form(self.out, staging.folder, now.model, state, setup.variables)
            if state.steps:
                target = staging.folder / f"estimate-{state.steps:05}.csv"
                files.write_estimate(target, graph, last.estimate, last.std, variables=setup.variables)
            for name, table in tables.items():
                if table is not None and len(table):
                    files.write_table(staging.folder / name, table)
            time = None if due is None else np.array([due])
            routes.write_tracks(staging.folder / "routes", graph, moves[None], time, setup.steered)
            write_pages(staging.folder, now, list(frames), moves[None], time)
            written = {
                file.name.split("-")[0].split(".")[0]: self.out / file.name
                for file in sorted(staging.folder.iterdir())
            }
            journal.commit(
                now.model, state, entry | now.summary() | {"staged": staging.name}, previous, adopt
            )
        except BaseException:
            staging.drop()
            raise
        staging.publish()
        with suppress(OSError):
            if distrusted is not None and not len(distrusted):  # It is from a step that was undone.
                (self.out / f"distrusted-{state.steps:05}.csv").unlink(missing_ok=True)
        vehicles.write_roster(self.path, setup.vehicles)
        replay.drop_old_snapshots(journal)
        found = {"sensors": tables["sensors.csv"], "files": written, "notes": notes}
        return Status(now.model, state, setup.steered, moves, due, form, **found)  # type: ignore[arg-type]


def _checked_steps(steps: Any) -> int:
    if whole_number("--steps", steps, 1) > _MOST_STEPS_AHEAD:
        raise ValueError(f"{counted(steps, 'step')} ahead are more than the limit of {_MOST_STEPS_AHEAD:,}")
    return int(steps)


def _pairs(name: str, given: Any) -> list[Any]:
    """A list of pairs, from that or from a single pair."""
    pairs = list(given.items() if isinstance(given, dict) else given)
    pairs = [pairs] if pairs and np.ndim(pairs[0]) == 0 else pairs
    if any(np.ndim(pair) != 1 or len(pair) != 2 for pair in pairs):
        raise ValueError(f"{name} must be a list of pairs, got {given!r}")
    return pairs


@contextmanager
def _as_files(sources: Sequence[Any]) -> Iterator[list[Path]]:
    """DataFrames are read by the rules of a file, so they are written to one."""
    flat = [one for each in sources for one in (each if isinstance(each, list | tuple) else [each])]
    if not flat:
        raise ValueError("give at least one file of readings")
    with tempfile.TemporaryDirectory(prefix="dsp-torch-") as folder:
        paths = [
            Path(folder, f"table-{i}.csv") if isinstance(x, pd.DataFrame) else Path(x).expanduser()
            for i, x in enumerate(flat)
        ]
        for source, path in zip(flat, paths, strict=True):
            if isinstance(source, pd.DataFrame):
                source.to_csv(path, index=any(source.index.names))
        yield paths
