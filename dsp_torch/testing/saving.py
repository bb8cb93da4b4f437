"""The rule that a model and its state survive a state file."""

import copy
import dataclasses
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from dsp_torch.nn.state import by_variable
from dsp_torch.storage import load, save
from dsp_torch.testing.rules import Violation, identical, require, seeded
from dsp_torch.testing.trial import STEPS, Trial


def check_saving(trial: Trial) -> None:
    model, later = trial.model, trial.known(slice(1 - STEPS, None))
    history, field = by_variable((trial.history[0], trial.field[0]), model.variables)
    rebuilt = copy.deepcopy(model, {id(trial.graph): trial.graph})
    state = model.start(history, trial.positions[0, 0], **trial.known(slice(-STEPS)))
    state = model.replay(state, field[:1], **trial.known(slice(-STEPS, 1 - STEPS))).state
    expected = seeded(partial(model.replay, **later), state, field[1:])
    try:
        with tempfile.TemporaryDirectory() as folder:
            save(Path(folder) / "state.pt", model, state)
            rebuilt, loaded = load(Path(folder) / "state.pt", rebuilt)
        resumed = seeded(partial(rebuilt.replay, **later), loaded, field[1:])
    except Exception as error:
        if place := _named_tuple(state.belief, "belief"):
            raise Violation(
                f"{place} is a NamedTuple, which a state file cannot hold; "
                "use a dict, a plain tuple or separate fields of the belief"
            ) from error
        raise Violation(f"it cannot be saved, loaded and resumed: {str(error)[:300]}") from error
    require(
        identical(resumed.estimate, expected.estimate) and identical(resumed.positions, expected.positions),
        "a run that is saved and loaded goes on differently; a state file holds only the fields of the "
        "belief and the modules' state_dict",
    )


def _named_tuple(value: Any, place: str) -> str | None:
    """Where the first NamedTuple is within `value`, if it holds one."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return place
    parts = {}
    if dataclasses.is_dataclass(value):
        parts = {f"{place}.{field.name}": getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        parts = {f"{place}[{key!r}]": part for key, part in items}
    return next(filter(None, map(_named_tuple, parts.values(), parts)), None)
