"""Takes the journal's steps into a state.

Live steps come this way too, so a replay cannot differ from them.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsp_torch.fleet.events import Event, events_of
from dsp_torch.fleet.journal import Damaged, Entry, Journal
from dsp_torch.fleet.progress import Progress, Snapshot, agrees, as_issued, setup_of, snapshots_of
from dsp_torch.fleet.setup import Setup
from dsp_torch.fleet.timeline import dated, latest_time
from dsp_torch.nn import Rollout, State
from dsp_torch.storage.state_file import save

Loader = Callable[[Path], tuple[Rollout, State]]

_MOST_FRAMES = 168
_MOST_FRAMES_AGAIN = 24  # Those that are replayed only to be shown.
_SPACING = 8  # The fewest ticks between snapshots. It doubles with their age.
_ENTRIES_SERVED = 4  # The snapshots of that many last entries are kept, for `undo`.


class Frame(NamedTuple):
    """The field after one step, and that step's readings with their `node`, `variable`, `value`
    and `suspect`.
    """

    estimate: np.ndarray
    std: np.ndarray | None
    time: float | str | None
    readings: pd.DataFrame

    @classmethod
    def of(cls, state: State, readings: pd.DataFrame | None = None) -> "Frame":
        std = None if (std := state.std) is None else std.detach().cpu().numpy()  # type: ignore[assignment]
        none = pd.DataFrame(np.zeros((0, 4), int), columns=["node", "variable", "value", "suspect"])
        return cls(
            state.estimate.detach().cpu().numpy(),
            std,
            latest_time(state),
            none if readings is None else readings,
        )  # type: ignore[arg-type]


@dataclass
class Trail:
    """What a replay passed: its last frames, and the readings that it distrusted at each tick."""

    frames: deque[Frame] = field(default_factory=lambda: deque(maxlen=_MOST_FRAMES))
    distrusted: list[pd.DataFrame] = field(default_factory=list)


def entries_after(journal: Journal, end: Entry | None, tick: int, whole: bool = False) -> list[Entry]:
    """The entries up to `end` that may hold steps after `tick`, or the `whole` chain, in their order."""
    chain = journal.chain(end) if end else iter(())
    return list(chain if whole else takewhile(lambda entry: entry.get("tick", tick) > tick, chain))[::-1]


def advanced(
    journal: Journal, head: Entry | None, now: Progress, entry: Entry, load: Loader
) -> tuple[Progress, Trail]:
    """The fleet once it has taken in `entry`, going back to a snapshot if some readings are late."""
    ticks = _ticks(entry)
    state, tick, entries, snapshots = now.state, now.tick, [], now.snapshots
    if min(ticks) <= now.tick:
        snapshots = [each for each in snapshots if each.tick < min(ticks)]
        snapshot, _, state = next(_loaded(journal, snapshots, load))
        tick, entries = snapshot.tick, entries_after(journal, head, snapshot.tick, snapshot == snapshots[0])
    events, trail = events_of([*entries, entry], now.setup, tick), Trail()
    # The last step may be unfinished, so the state before it is always kept.
    passed = [event.tick for event in events if event.tick is not None]
    fresh = [t for t in [tick, *passed[:-1]] if t > snapshots[-1].tick]
    snapshots = _thinned([*snapshots, *(Snapshot(t, f"snapshot-{journal.size}-{t}.pt") for t in fresh)])
    wanted = {each.tick: journal.folder / each.file for each in snapshots if each.tick in fresh}
    journal.folder.mkdir(exist_ok=True)
    for event in events:
        if tick in wanted:
            save(wanted[tick], now.model, state)
        state, tick = _taken(now.model, state, tick, event, trail)
    return replace(now, state=state, tick=tick, snapshots=snapshots), trail


def restored(
    journal: Journal, entry: Entry, load: Loader, since: float = np.inf
) -> tuple[Progress, Trail, bool]:
    """The fleet as it was after `entry`, and whether the replay agrees with what that recorded.

    The replay passes the steps from the tick `since` on, and otherwise as few as it can.
    """
    first, *later = snapshots_of(entry, journal)
    snapshots = [first, *(each for each in later if each.tick < since)]
    snapshot, model, state = next(_loaded(journal, snapshots, load))
    is_new = "tick" in entry
    setup = setup_of(entry) if is_new else Setup.assumed(model, entry["vehicles"])
    tick, trail = snapshot.tick, Trail()
    try:
        for event in events_of(entries_after(journal, entry, tick, snapshot == snapshots[0]), setup, tick):
            state, tick = _taken(model, state, tick, event, trail)
    except (ValueError, TypeError, KeyError) as error:
        raise Damaged(f"{journal.file} cannot be replayed after step {state.steps}: {error}") from None
    state = as_issued(state, entry) if is_new else state
    return (
        Progress.of(setup.applied_to(model), state, entry, journal),
        trail,
        not is_new or agrees(state, entry),
    )


def last_frames(journal: Journal, head: Entry | None, load: Loader) -> list[Frame]:
    """Those of the last readings that were taken in, or none if the journal cannot give them."""
    with suppress(Damaged):
        if head is not None:
            _, trail, is_sound = restored(journal, head, load, _first_tick_shown(journal, head))
            return list(trail.frames) * is_sound
    return []


def _first_tick_shown(journal: Journal, entry: Entry) -> float:
    with suppress(Damaged):
        for each in takewhile(lambda each: "tick" in each, journal.chain(entry)):
            if ticks := _ticks(each):
                return max(min(ticks), entry["tick"] - _MOST_FRAMES_AGAIN + 1)
    return np.inf


def _ticks(entry: Entry) -> list[int]:
    return [*entry.get("rows", {}).get("tick", ()), *(record["tick"] for record in entry.get("steps", ()))]


def drop_old_snapshots(journal: Journal) -> None:
    with suppress(OSError, Damaged):
        head = next(journal.sound_entries())
        recent = islice(journal.chain(head), _ENTRIES_SERVED)
        kept = {file for entry in recent for _, file in entry.get("snapshots", ())}
        for file in journal.folder.glob("snapshot-*.pt"):
            if file.name not in kept:
                file.unlink()


def _loaded(
    journal: Journal, snapshots: list[Snapshot], load: Loader
) -> Iterator[tuple[Snapshot, Rollout, State]]:
    """Those that can be read, from the latest."""
    for snapshot in reversed(snapshots):
        try:
            yield snapshot, *load(journal.folder / snapshot.file)
        except (OSError, ValueError) as error:
            if snapshot == snapshots[0]:
                raise Damaged(f"the journal's first state cannot be read ({error})") from None


def _thinned(snapshots: list[Snapshot]) -> list[Snapshot]:
    """The first, the last and a few for each doubling of age, so that going back k steps costs about k."""
    kept: dict[tuple[int, int], Snapshot] = {}
    for each in snapshots[1:-1]:
        width = _SPACING << max(0, ((snapshots[-1].tick - each.tick) // (4 * _SPACING)).bit_length())
        kept.setdefault((width, each.tick // width), each)
    return list(dict.fromkeys([snapshots[0], *kept.values(), snapshots[-1]]))


def _taken(model: Rollout, state: State, tick: int, event: Event, trail: Trail) -> tuple[State, int]:
    """The state and the tick after one step. Only records that have no tick chose their own moves."""
    if event.tick is not None and event.start is not None and state.time is not None:
        state = replace(state, belief=model.estimator.wait(state.belief, event.tick - tick - 1))
    _, state = model.step(state, **event.arguments, steer=event.tick is None)
    if event.start is not None:
        state = dated(state, event.start)
        # Only stations have read, so the vehicles are parked. The first step has no move to put off.
        is_parked = np.isin(event.arguments["nodes"], model.placement.fixed.cpu()).all()
        if is_parked and state.steps - state.idle_steps > 1:
            state = replace(state, idle_steps=state.idle_steps + 1)
    readings, tick = _readings(event, state), state.steps if event.tick is None else event.tick
    trail.frames.append(Frame.of(state, readings))
    if readings["suspect"].any():
        time = state.time if event.start is not None or event.arguments["time"] is not None else None
        trail.distrusted.append(readings[readings["suspect"]].assign(tick=tick, time=time))
    return state, tick


def _readings(event: Event, state: State) -> pd.DataFrame:
    values = np.reshape(event.arguments["readings"], (len(event.arguments["nodes"]), -1))
    suspect = np.zeros(values.shape, bool) if state.suspect is None else state.suspect.cpu().numpy()
    rows = event.rows
    if rows is None:
        slot, variable = np.indices(values.shape).reshape(2, -1)
        node = np.array(event.arguments["nodes"])[slot]
        rows = pd.DataFrame({"slot": slot, "node": node, "variable": variable, "value": values.ravel()})
    return rows.assign(suspect=suspect.reshape(values.shape)[rows["slot"], rows["variable"]])
