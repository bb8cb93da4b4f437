"""An append-only record of what a state file took in, which changes together with that file.

A change writes the new state as `pending-N.pt`, where N is the journal's length, appends its entries, and
renames the pending file over the state. The rename is the only moment at which anything happens: while a
pending file exists, the bytes from N on do not count, and the next writer drops them.
"""

import hashlib
import json
import mmap
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dsp_torch.nn import Rollout, State
from dsp_torch.storage.atomic import replacing, sync_folder
from dsp_torch.storage.state_file import save

Entry = dict[str, Any]
_WAIT_SECONDS = 5.0


@contextmanager
def locked(path: Path) -> Iterator["Journal"]:
    """The journal of a state file that nobody else is changing. The system frees a killed holder's lock."""
    journal = Journal(path)
    lock = FileLock(f"{journal.state}.lock")
    try:
        lock.acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise ValueError(
            f"another dsp-torch command is changing {path}; this one did nothing, so run it again later"
        ) from None
    try:
        journal.drop_unfinished()
        yield journal
    except (OSError, MemoryError, KeyboardInterrupt):
        if not journal.committed:  # Afterwards, a failure would invite a retry that counts twice.
            raise
    finally:
        with suppress(OSError):
            lock.release()


class Journal:
    """Every entry has a `kind`, the `sha256` of the state file after it, and the `vehicles` by then."""

    def __init__(self, state: Path) -> None:
        self.state = state.resolve()
        self.folder = self.state.with_name(f"{self.state.name}.journal")
        self.file = self.folder / "readings.jsonl"
        self._renamed: Path | None = None

    @property
    def committed(self) -> bool:
        """Whether the state file has been replaced."""
        return self._renamed is not None and not self._renamed.exists()

    def head(self) -> Entry | None:
        """The last entry, if the state file is the one that it led to."""
        last = next(self._backwards(), None)
        return last if last and self.state.is_file() and last["sha256"] == _digest(self.state) else None

    def knows_state(self) -> bool:
        """Whether any entry led to the state file."""
        digest = _digest(self.state)
        return any(entry and entry["sha256"] == digest for entry in self._backwards())

    def history(self) -> tuple[Path, list[Entry]]:
        """The latest first state; and its entry, followed by those of the steps that were not undone."""
        entries: list[Entry] = []
        undone = 0
        for entry in self._backwards():
            if entry is None:
                break
            if entry["kind"] == "first":
                return self.folder / Path(entry["file"]).name, [entry, *entries[::-1]]
            if entry["kind"] == "undo":
                undone += entry["count"]
            elif entry["kind"] == "step" and undone:
                undone -= 1
            elif entry["kind"] == "step":
                entries.append(entry)
        raise ValueError(f"{self.file} is damaged or missing; the next step begins a new journal")

    def commit(self, model: Rollout, state: State, entry: Entry, adopt: Entry | None = None) -> None:
        """Append `entry` and replace the state file, or do neither.

        With `adopt`, the present state file is first kept as a first state, with those fields in its entry.
        """
        size = self.file.stat().st_size if self.file.exists() else 0
        pending, first = self.folder / f"pending-{size}.pt", self.folder / f"first-{size}.pt"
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
            self._append(entries)
            self._renamed = pending
            pending.replace(self.state)
        except OSError as error:
            if not self.committed:
                self._renamed = None
                with suppress(OSError):
                    self.drop_unfinished()
            reason = getattr(error.__cause__ or error, "strerror", None) or error
            raise OSError(f"cannot write {self.state} or its journal ({reason}); it is unchanged") from error
        sync_folder(self.state.parent)

    def drop_unfinished(self) -> None:
        """Remove what a change left behind if it never reached its rename."""
        for pending in self.folder.glob("pending-*.pt"):
            size = int(pending.stem.removeprefix("pending-"))
            if self.file.exists() and self.file.stat().st_size > size:
                with self.file.open("r+b") as file:
                    file.truncate(size)
                    os.fsync(file.fileno())
            (self.folder / f"first-{size}.pt").unlink(missing_ok=True)
            pending.unlink()
        for draft in self.folder.glob(".*.tmp"):
            draft.unlink()

    def _append(self, entries: list[Entry]) -> None:
        with self.file.open("a+b") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            if file.read(1) not in (b"", b"\n"):  # A damaged last line must not swallow the new one.
                file.write(b"\n")
            file.write("".join(json.dumps(entry, allow_nan=False) + "\n" for entry in entries).encode())
            file.flush()
            os.fsync(file.fileno())

    def _backwards(self) -> Iterator[Entry | None]:
        """The entries from the last, so that a step's cost does not grow; `None` for a damaged one."""
        if not self.file.exists() or not self.file.stat().st_size:
            return
        with self.file.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            end = len(text)
            while end:
                start = text.rfind(b"\n", 0, end - 1) + 1
                yield _parsed(text[start:end])
                end = start


def _parsed(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        own = {"first": ["file"], "step": ["steps"], "undo": ["count"], "rebuild": []}[entry["kind"]]
        return entry if entry.keys() >= {"sha256", "vehicles", *own} else None
    except (ValueError, KeyError, TypeError):
        return None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
