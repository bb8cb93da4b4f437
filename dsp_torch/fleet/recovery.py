"""Whether a state file and its journal belong together, and what to do if they do not."""

from contextlib import suppress
from pathlib import Path

import torch

from dsp_torch.fleet import vehicles
from dsp_torch.fleet.journal import Damaged, Entry, Journal
from dsp_torch.fleet.progress import Progress, setup_of
from dsp_torch.fleet.replay import Frame, Loader, restored
from dsp_torch.fleet.setup import Setup
from dsp_torch.nn import Rollout, State

DISAGREES = (
    "the replay does not give the estimate that the journal recorded. "
    "Another release or another machine can cause that; so can a journal that was edited."
)


def check_state(path: Path, journal_will_do: bool = False) -> None:
    if path.is_file():
        return
    if not Journal(path).size:
        raise ValueError(
            f"there is no state file {path}; name it with --state, or make one with dsp-torch start"
        )
    if not journal_will_do:
        raise ValueError(f"there is no state file {path}, but dsp-torch rebuild can restore it")


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; choose another --state or --out, or start afresh with --overwrite")


def current(
    journal: Journal, load: Loader, strict: bool = True
) -> tuple[Progress, Entry | None, Entry | None, list[str]]:
    """The fleet now; the entry that led to it, or else one that adopts its state as the first; and notes."""
    model, state = load(journal.state)
    if (head := journal.head()) is not None:
        with suppress(Damaged):
            return Progress.of(model, state, head, journal), head, None, []
    elif strict and journal.knows_state():
        raise ValueError(
            f"{journal.state} is an older copy, from step {state.steps}; "
            "dsp-torch rebuild brings it up to date. "
            f"To go on from this copy, move {journal.folder} away"
        )
    now = _adopted(journal, model, state)
    notes = [
        "the journal does not lead up to this state, "
        f"so undo will go back no further than step {state.steps}."
    ]
    return now, None, now.summary(), notes * bool(journal.size)


def undo_target(journal: Journal, count: int) -> Entry:
    """The entry before the last `count` changes."""
    if (head := journal.head()) is None:
        raise ValueError(f"there is nothing to undo: no journal leads up to {journal.state} as it is now")
    passed = 0
    try:
        for entry in journal.chain(head):
            if passed == count:
                return entry
            passed += entry["kind"] in ("step", "amend")
    except Damaged as error:
        raise Damaged(f"cannot undo {count}: {error}; dsp-torch rebuild begins a sound journal") from None
    raise ValueError(f"cannot undo {count}: the journal of {journal.state} goes back only {passed}")


def rebuilt(journal: Journal, load: Loader) -> tuple[Progress, Entry | None, list[Frame], list[str]]:
    """The best state that there is, the entry that it builds on if any, its last frames, and notes.

    A sound and current state file is never replaced by a replay.
    """
    sound = None
    with suppress(OSError, ValueError):
        sound = load(journal.state)
    if not journal.size:
        return (
            _adopted(journal, *load(journal.state)),
            None,
            [],
            ["there was no journal, so one begins with the state as it is."],
        )
    if sound is not None and (head := journal.head()) is not None:
        try:
            list(journal.chain(head))
            replayed, trail, _ = restored(journal, head, load)
        except Damaged as error:
            note = f"{error}. The state is sound, and a new journal begins with it."
            return _adopted(journal, *sound), None, [], [note]
        same = torch.allclose(
            replayed.state.estimate, sound[1].estimate, 1e-3, 1e-3 * float(sound[1].estimate.std())
        )
        notes = [] if same else [f"{DISAGREES} The state is kept."]
        return Progress.of(*sound, head, journal), head, list(trail.frames) * same, notes
    if sound is not None and not journal.knows_state():  # It may hold steps that were taken from Python.
        raise ValueError(
            f"{journal.state} is sound, but is not from its journal; go on with dsp-torch step, "
            "or move it away to rebuild"
        )
    problem = f"the last line of {journal.file} is damaged" if journal.ends_in_damage else ""
    for entry in journal.sound_entries():
        try:
            now, trail, agrees = restored(journal, entry, load)
        except Damaged as error:
            problem = problem or str(error)
            continue
        notes = [
            f"{problem}, so the state goes only as far as step {now.state.steps}. Send the later files again."
        ]
        return now, entry, list(trail.frames), notes * bool(problem) + [DISAGREES] * (not agrees)
    raise ValueError(
        f"{problem or f'{journal.file} is damaged'}; restore a backup of the state file, "
        "or run dsp-torch start"
    )


def _adopted(journal: Journal, model: Rollout, state: State) -> Progress:
    """A state as a new first one, with the last setup of the journal if that fits it."""
    last = next(journal.sound_entries(), None)
    setup = Setup.assumed(model, vehicles.read_roster(journal.state))
    if last is not None and "setup" in last:
        known = setup_of(last)
        setup = (
            known
            if (len(known.unnamed), len(known.variables)) == (model.sensors, len(setup.variables))
            else setup
        )
    setup.placement = {}
    if state.covariates is not None and len(setup.covariates) != state.covariates.shape[-1]:
        setup.covariates = [f"covariate {number}" for number in range(state.covariates.shape[-1])]
    return Progress.first(model, state, setup, journal)
