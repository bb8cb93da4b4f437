"""`dsp-torch undo`: take back the last `step` commands."""

from pathlib import Path

import torch

from dsp_torch._checks import whole_number
from dsp_torch.cli.forms import find_state
from dsp_torch.cli.replay import restore
from dsp_torch.storage.journal import locked


@torch.no_grad()
def undo(
    steps: int = 1,
    state: Path | None = None,
    out: Path | None = None,
    device: str = "cpu",
    recipe: Path | None = None,
) -> None:
    path, out = find_state(state, out)
    whole_number("--steps", steps, 1)
    with locked(path) as journal:
        if journal.head() is None:
            raise ValueError(f"there is nothing to undo: no journal leads up to {path} as it is now")
        restore(journal, {"kind": "undo", "count": steps}, steps, path, out, device, recipe)
