"""An append-only record of what a state file took in, which changes together with that file.

A change writes the new state as `pending-N.pt`, where N is the journal's length, appends its entries, and
renames the pending file over the state. The rename is the only moment at which anything happens: while a
pending file exists, the bytes from N on do not count, and the next writer drops them.

Each entry has a checksum, and names that of the entry that it builds on. So an undo only points further
back, and a line that was changed or lost breaks the chain.
"""

import hashlib
import json
import mmap
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dsp_torch.nn import Rollout, State
from dsp_torch.storage.atomic import rename, replacing, sync_folder
from dsp_torch.storage.lock import exclusive
from dsp_torch.storage.state_file import save

Entry = dict[str, Any]
_WAIT_SECONDS = 5.0
_OWN_KEYS = {"first": ["file"], "step": ["steps"], "undo": ["count"], "rebuild": [], "amend": []}
_CHECKSUM = b', "checksum": '


class Damaged(ValueError):
    """The journal does not lead back as far as is needed."""


@contextmanager
def locked(path: Path) -> Iterator["Journal"]:
    """The journal of a state file that nobody else is changing. The system frees a killed holder's lock."""
    journal = Journal(path)
    with ExitStack() as held:
        try:
            held.enter_context(exclusive(Path(f"{journal.state}.lock"), _WAIT_SECONDS))
        except TimeoutError:
            raise ValueError(
                f"another dsp-torch command is changing {path}; this one did nothing, so run it again later"
            ) from None
        journal.drop_unfinished()
        yield journal


class Journal:
    """Every entry has a `kind`, the `sha256` of the state file after it, and the `vehicles` by then."""

    def __init__(self, state: Path) -> None:
        self.state = state.resolve()
        self.folder = self.state.with_name(f"{self.state.name}.journal")
        self.file = self.folder / "readings.jsonl"

    @property
    def size(self) -> int:
        """In bytes. It names the files that the next change writes."""
        return self.file.stat().st_size if self.file.exists() else 0

    def head(self) -> Entry | None:
        """The last sound entry, if the state file is the one that it led to."""
        last = next(self.sound_entries(), None)
        return last if last and self.state.is_file() and last["sha256"] == _digest(self.state) else None

    def knows_state(self) -> bool:
        """Whether any entry led to the state file."""
        digest = _digest(self.state)
        return any(entry["sha256"] == digest for entry in self.sound_entries())

    def sound_entries(self) -> Iterator[Entry]:
        """All lines that are not damaged, from the last."""
        return filter(None, self._backwards())

    @property
    def ends_in_damage(self) -> bool:
        return next(self._backwards(), True) is None

    def chain(self, end: Entry) -> Iterator[Entry]:
        """`end` and the entries that it builds on, back to a first state.

        Entries from before there were checksums build on the line above, and their undos count steps.
        """
        wanted, undone = end["checksum"], 0
        for entry in self._backwards():
            if wanted is not None and (entry is None or entry["checksum"] != wanted):
                continue
            if entry is None:
                break
            wanted, kind = entry.get("previous"), entry["kind"]
            if "tick" in entry or kind == "first" or (kind == "step" and not undone):
                yield entry
            else:
                undone += entry["count"] if kind == "undo" else -(kind == "step")
            if kind == "first":
                return
        raise Damaged(f"a line of {self.file} is damaged or missing")

    def commit(
        self, model: Rollout, state: State, entry: Entry, previous: Entry | None, adopt: Entry | None = None
    ) -> None:
        """Append `entry`, which builds on `previous`, and replace the state file; or do neither.

        With `adopt`, the present state file is first kept as a first state, with those fields in its entry.
        """
        pending, first, renaming = self.folder / f"pending-{self.size}.pt", self.first_file, False
        try:
            self.folder.mkdir(exist_ok=True)
            save(pending, model, state)
            if self.state.exists():
                shutil.copymode(self.state, pending)
            entries = [entry | {"sha256": _digest(pending)}]
            if adopt is not None:
                entries.insert(0, {"kind": "first", **adopt, "sha256": _digest(self.state)})
            if entries[0]["kind"] == "first":
                entries[0]["file"] = first.name
                with (pending if adopt is None else self.state).open("rb") as old, replacing(first) as new:
                    shutil.copyfileobj(old, new)
                shutil.copymode(pending, first)
            sync_folder(self.folder)
            self._append(entries, None if previous is None else previous["checksum"])
            renaming = True
            rename(pending, self.state)
        except (OSError, MemoryError, KeyboardInterrupt) as error:
            if renaming and not pending.exists():  # It has happened, and an error would invite a retry.
                return
            with suppress(OSError):
                self.drop_unfinished()
            if not isinstance(error, OSError):
                raise
            reason = getattr(error.__cause__ or error, "strerror", None) or error
            raise OSError(f"cannot write {self.state} or its journal ({reason}); it is unchanged") from error
        sync_folder(self.state.parent)

    @property
    def first_file(self) -> Path:
        """Where the next change keeps a first state."""
        return self.folder / f"first-{self.size}.pt"

    def drop_unfinished(self) -> None:
        """Remove what a change left behind if it never reached its rename."""
        for pending in self.folder.glob("pending-*.pt"):
            size = int(pending.stem.removeprefix("pending-"))
            if self.size > size:
                with self.file.open("r+b") as file:
                    file.truncate(size)
                    os.fsync(file.fileno())
            (self.folder / f"first-{size}.pt").unlink(missing_ok=True)
            pending.unlink()
        for draft in self.folder.glob(".*.tmp"):
            draft.unlink()

    def _append(self, entries: list[Entry], previous: str | None) -> None:
        lines = []
        for entry in entries:
            text = json.dumps(entry | {"previous": previous}, allow_nan=False).encode()[:-1]
            previous = _checksum(text)
            lines.append(text + _CHECKSUM + f'"{previous}"}}\n'.encode())
        with self.file.open("a+b") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            if file.read(1) not in (b"", b"\n"):  # A damaged last line must not swallow the new one.
                file.write(b"\n")
            file.write(b"".join(lines))
            file.flush()
            os.fsync(file.fileno())

    def _backwards(self) -> Iterator[Entry | None]:
        """The entries from the last, so that a step's cost does not grow; `None` for a damaged one."""
        if not self.size:
            return
        with self.file.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            end = len(text)
            while end:
                start = text.rfind(b"\n", 0, end - 1) + 1
                yield _parsed(text[start:end].strip())
                end = start


def _parsed(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        if not entry.keys() >= {"sha256", "vehicles", *_OWN_KEYS[entry["kind"]]}:
            return None
        if entry.keys() & {"checksum", "previous"}:
            return entry if entry["checksum"] == _checksum(line[: line.rfind(_CHECKSUM)]) else None
        return entry | {"checksum": _checksum(line)}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _checksum(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
