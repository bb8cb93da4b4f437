"""Steps as the journal holds them, and taking them again."""

from typing import Any

import numpy as np

from dsp_torch.cli import fleet, routes
from dsp_torch.cli.forms import print_next_command, print_positions, write_form
from dsp_torch.cli.prepare import load_state
from dsp_torch.cli.settings import Live
from dsp_torch.cli.times import step_name, times_ahead
from dsp_torch.data.wording import counted
from dsp_torch.nn import Rollout, State
from dsp_torch.nn.clock import as_time
from dsp_torch.storage.journal import Entry, Journal

_NUMBERS = ("readings", "noise_std")


def recorded(time: Any, **arrays: Any) -> Entry:
    """The arguments of `Rollout.step` as JSON values, with null for NaN."""
    record = {name: np.asarray(array).tolist() for name, array in arrays.items() if array is not None}
    for name in record.keys() & _NUMBERS:
        record[name] = [None if np.isnan(value) else value for value in record[name]]
    return {"time": None if time is None else as_time(time), **record}


def take(model: Rollout, state: State, record: Entry) -> tuple[Any, State]:
    """One recorded step. Live steps come this way too, so a replay cannot differ from them."""
    numbers = {name: np.array(record[name], float) for name in _NUMBERS if name in record}
    return model.step(state, **(record | numbers))


def restore(journal: Journal, entry: Entry, undone: int, live: Live) -> None:
    """Replace the state by a replay of all but the last `undone` files, and say where to go next."""
    path, out = live.state, live.out
    first, entries = journal.history()
    if undone >= len(entries):
        raise ValueError(f"cannot undo {undone}: the journal of {path} goes back only {len(entries) - 1}")
    taken_back = sum(len(each["steps"]) for each in entries[len(entries) - undone :])
    entries = entries[: len(entries) - undone]
    model, now = load_state(live, first)
    try:
        for each in entries[1:]:
            for record in each["steps"]:
                _, now = take(model, now, record)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{journal.file} cannot be replayed after step {now.steps}: {error}") from None

    roster, moves = entries[-1]["vehicles"], routes.pending(now)
    out.mkdir(parents=True, exist_ok=True)
    form = write_form(out, model, now)
    routes.write_tracks(out / "routes", model.graph, moves[None], times_ahead(now, 1), roster)
    journal.commit(model, now, entry | {"vehicles": roster})
    fleet.write_roster(path, roster)
    if undone:
        print(f"Took back {counted(taken_back, 'step')}, from {counted(undone, 'file')}.")
        print(f"Plans and forecasts made since step {now.steps} are out of date; make them again.")
    print(f"The state is at step {step_name(now)}. Next positions:")
    print_positions(model.graph, now, roster, moves)
    print_next_command(now, path, form, live.recipe)
