"""Commands that the user can paste into a terminal."""

import re
import shlex
import subprocess
import sys


def command_line(words: list[str]) -> str:
    """Quoted for cmd.exe on Windows, and for a POSIX shell elsewhere."""
    if sys.platform == "win32":
        return " ".join(map(_for_cmd, words))
    return shlex.join(words)


def as_path(path: object) -> str:
    """A path that no program takes for a flag."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _for_cmd(word: str) -> str:
    quoted = subprocess.list2cmdline([word])
    if quoted.startswith('"') or not re.search(r"[&|<>^()]", word):
        return quoted
    # list2cmdline quotes only for spaces, but cmd.exe acts on these too.
    return '"' + re.sub(r"(\\+)$", r"\1\1", quoted) + '"'
