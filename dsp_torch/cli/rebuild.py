"""`dsp-torch rebuild`: make a lost or damaged state file again from its journal."""

from dsp_torch.cli import fleet
from dsp_torch.cli.forms import check_state
from dsp_torch.cli.prepare import own_parts
from dsp_torch.cli.replay import restore
from dsp_torch.cli.settings import Live
from dsp_torch.storage import load
from dsp_torch.storage.journal import locked


def rebuild(live: Live) -> None:
    check_state(live.state, journal_will_do=True)
    path, parts = live.state, own_parts(live.recipe)
    with locked(path) as journal:
        if not journal.file.exists() or not journal.file.stat().st_size:
            journal.commit(*load(path, **parts), {"kind": "first", "vehicles": fleet.read_roster(path)})
            print(f"{path} had no journal, so one begins with the state as it is.")
            return
        if path.is_file() and not journal.knows_state():
            try:
                load(path, **parts)
            except ValueError:
                pass
            else:  # It may hold steps that were taken from Python.
                raise ValueError(f"{path} is sound, but is not from its journal; move it away to rebuild")
        restore(journal, {"kind": "rebuild"}, 0, live)
