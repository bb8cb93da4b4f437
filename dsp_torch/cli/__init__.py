"""The `dsp-torch` command. Heavy libraries load only once the arguments are understood."""

import io
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

from dsp_torch.cli.parser import TRAINING_COMMANDS, parse
from dsp_torch.cli.streams import Forgiving

__all__ = ["main"]

_CHANGE_STATE = ("start", "step", "amend", "undo", "rebuild")
_BAD_INPUT = 2
_INTERRUPTED = 130
_OUT_OF_MEMORY = re.compile(r"allocate memory|out of memory|not enough memory|bad_alloc")
_TOO_LARGE = (
    "out of memory; use less data, with --period, --region, --num-nodes, or a larger --every or --cell"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, `sys.argv` by default, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the console cannot show must not fail a command that has already saved its state.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in _CHANGE_STATE:
        return _status(words)
    # Their status says whether the state changed, whatever becomes of their messages.
    out: Any = Forgiving(sys.stdout)
    err: Any = Forgiving(sys.stderr)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            return _status(words)
    finally:
        err.flush()
        out.flush()


def _status(argv: list[str]) -> int:
    try:
        return _dispatch(argv)
    except (ValueError, OSError) as error:
        print(f"dsp-torch: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except (OverflowError, RecursionError) as error:
        cause = "nested too deeply" if isinstance(error, RecursionError) else f"out of range ({error})"
        print(f"dsp-torch: error: something in the input is {cause}", file=sys.stderr)
        return _BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        # PyTorch has no error of its own for this on the CPU.
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        print(f"dsp-torch: error: {_TOO_LARGE}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("dsp-torch: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _dispatch(argv: list[str]) -> int:
    if argv and argv[0] in TRAINING_COMMANDS:
        from dsp_torch.training import cli

        return cli.main(argv)

    command, arguments = parse(argv or ["--help"])
    module = import_module(f"dsp_torch.cli.{command}")
    with warnings.catch_warnings(), import_module("torch").no_grad():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        return getattr(module, command)(**arguments) or 0
