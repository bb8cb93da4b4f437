"""`dsp-torch undo`: take back the last `step` commands."""

from dsp_torch._checks import whole_number
from dsp_torch.cli.forms import check_state
from dsp_torch.cli.replay import restore
from dsp_torch.cli.settings import Live
from dsp_torch.storage.journal import locked


def undo(live: Live, steps: int = 1) -> None:
    check_state(live.state)
    whole_number("--steps", steps, 1)
    with locked(live.state) as journal:
        if journal.head() is None:
            raise ValueError(f"there is nothing to undo: no journal leads up to {live.state} as it is now")
        restore(journal, {"kind": "undo", "count": steps}, steps, live)
