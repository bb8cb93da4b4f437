"""From words to a command and its arguments."""

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from dsp_torch._version import __version__
from dsp_torch.cli.config import read_config
from dsp_torch.cli.flags import COMMANDS
from dsp_torch.cli.settings import LIVE_FOLDER, MAP_FOLDER, RUN_FOLDER, STATE_NAME, Live, Settings

TRAINING_COMMANDS = {"fit": "train a method with Lightning", "test": "evaluate a method with Lightning"}
_FOLDERS = {"run": RUN_FOLDER, "start": LIVE_FOLDER, "map": MAP_FOLDER}
_GOALS = ("limit", "peak")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **arguments: Any) -> None:
        # An abbreviation would stop working as soon as a flag is added.
        super().__init__(allow_abbrev=False, **arguments)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(argv: list[str]) -> tuple[str, dict[str, Any]]:
    """The command, and the arguments of the function that carries it out."""
    parser = _Parser(prog="dsp-torch", description="Move a few sensors on a graph and reconstruct the field.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_flags, summary) in COMMANDS.items():
        add_flags(commands.add_parser(name, help=summary, description=summary))
    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary)

    flags = _given(vars(parser.parse_args(argv)))
    command = flags.pop("command")
    if "config" in flags:
        config = _given(read_config(flags.pop("config"), commands.choices[command]))
        replaced = _GOALS if flags.keys() & _GOALS else ()
        flags = {name: value for name, value in config.items() if name not in replaced} | flags
    if command in _FOLDERS:
        return command, _as_settings(command, flags)
    if command not in ("demo", "benchmark"):
        # The state file and the output folder default from each other.
        out = flags.setdefault("out", flags["state"].parent if "state" in flags else LIVE_FOLDER)
        flags.setdefault("state", out / STATE_NAME)
        flags["live"] = Live(**_take(Live, flags))
    return command, flags


def _as_settings(command: str, flags: dict[str, Any]) -> dict[str, Any]:
    data = flags.get("data", [])
    if not data and not (command == "start" and flags.keys() & {"nodes", "edges"}):
        if isinstance(flags.get("peak"), str):
            raise ValueError(f"--peak took {flags['peak']!r} for a variable's name; put DATA before it")
        graph = "; or, with no history, only --nodes or --edges" if command == "start" else ""
        raise ValueError(
            f"{command} needs DATA: a CSV, NetCDF or .npz file, us-weather or pacific-sst{graph}"
        )
    flags["data"] = data[0] if len(data) == 1 else data
    flags.setdefault("out", _FOLDERS[command])
    live: dict[str, Any] = {
        name: flags.pop(name) for name in ("state", "overwrite", "shift") if name in flags
    }
    return {"given": Settings(**_take(Settings, flags), reading=flags), **live}


def _take(record: type, flags: dict[str, Any]) -> dict[str, Any]:
    return {field.name: flags.pop(field.name) for field in fields(record) if field.name in flags}


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, [])}
