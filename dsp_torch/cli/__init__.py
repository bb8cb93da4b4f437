"""The `dsp-torch` command. Heavy libraries load only once the arguments are understood."""

import sys
from collections.abc import Sequence

from dsp_torch.cli.parser import TRAINING_COMMANDS, build_parser, run_settings

__all__ = ["main"]

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, `sys.argv` by default, and return the exit status."""
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except (ValueError, OSError) as error:
        print(f"dsp-torch: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("dsp-torch: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _dispatch(argv: list[str]) -> int:
    if argv and argv[0] in TRAINING_COMMANDS:
        from dsp_torch.training import cli

        return cli.main(argv)

    flags = vars(build_parser().parse_args(argv or ["--help"]))
    if flags.pop("command") == "demo":
        from dsp_torch.commands.demo import demo

        demo(**flags)
    else:
        settings = run_settings(flags)
        from dsp_torch.commands.run import run

        run(settings)
    return 0
