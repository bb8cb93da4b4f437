"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from dsp_torch.cli.config import read_config
from dsp_torch.cli.data_flags import add_column_flags, add_data_flags, add_text_flags
from dsp_torch.cli.settings import LIVE_FOLDER, MAP_FOLDER, METHOD_NAMES, RUN_FOLDER, Settings

TRAINING_COMMANDS = {"fit": "train a method with Lightning", "test": "evaluate a method with Lightning"}
_FOLDERS = {"run": RUN_FOLDER, "start": LIVE_FOLDER, "map": MAP_FOLDER}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **arguments: Any) -> None:
        # An abbreviation would stop working as soon as a flag is added.
        super().__init__(allow_abbrev=False, **arguments)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(argv: list[str]) -> tuple[str, dict[str, Any]]:
    """The command, and the arguments of the function that carries it out."""
    parser = _Parser(prog="dsp-torch", description="Move a few sensors on a graph and reconstruct the field.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_flags, summary in (
        ("demo", _demo_flags, "compare the methods on bundled sea temperatures"),
        ("run", _run_flags, "learn from a field's first snapshots and replay the rest"),
        ("map", _map_flags, "turn a log into maps with error bars"),
        ("start", _start_flags, "calibrate on a history and say where to put the sensors"),
        ("step", _step_flags, "take in readings, write the estimate and say where to go next"),
        ("undo", _undo_flags, "take back the last step commands"),
        ("rebuild", _state_flags, "make a state file again from its journal"),
        ("forecast", _ahead_flags, "write the field for the steps ahead of a state file"),
        ("plan", _ahead_flags, "write the routes for the steps ahead of a state file"),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary))
    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary)

    flags = _given(vars(parser.parse_args(argv)))
    command = flags.pop("command")
    if command not in _FOLDERS:
        return command, flags
    if "config" in flags:
        flags = _given(read_config(flags.pop("config"), commands.choices[command])) | flags
    data = flags.get("data", [])
    if not data and not (command == "start" and flags.keys() & {"nodes", "edges"}):
        graph = "; or, with no history, only --nodes or --edges" if command == "start" else ""
        raise ValueError(
            f"{command} needs DATA: a CSV, NetCDF or .npz file, us-weather or pacific-sst{graph}"
        )
    flags["data"] = data[0] if len(data) == 1 else data
    flags.setdefault("out", _FOLDERS[command])
    live: dict[str, Any] = {name: flags.pop(name) for name in ("state", "overwrite") if name in flags}
    shared = {field.name: flags.pop(field.name) for field in fields(Settings) if field.name in flags}
    return command, {"given": Settings(**shared, reading=flags), **live}


def _demo_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, default="runs/demo", metavar="DIR", help="default: %(default)s")


def _run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--history", type=int, metavar="H", help="snapshots to learn from, or 0 (bundled sets have a default)"
    )
    add("--add-noise", type=float, metavar="S", help="add Gaussian noise of this standard deviation")
    add("--out", type=_path, metavar="DIR", help=f"output folder (default: {RUN_FOLDER})")
    _shared_flags(parser)


def _start_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", type=int, metavar="H", help="learn from the first H snapshots, or 0 (default: all)")
    add("--out", type=_path, metavar="DIR", help=f"output folder (default: {LIVE_FOLDER})")
    add("--state", type=_path, metavar="FILE", help="the state file to write (default: DIR/state.pt)")
    add("--overwrite", action="store_true", default=None, help="replace a state file that exists")
    _shared_flags(parser)


def _step_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "readings",
        type=_path,
        metavar="READINGS",
        help="a CSV of node and reading, or a piece of a log",
    )
    _state_flags(parser)
    add_column_flags(parser)
    add_text_flags(parser)


def _undo_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, metavar="N", help="how many step commands (default: 1)")
    _state_flags(parser)


def _ahead_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, metavar="T", help="how many steps ahead (default: 1)")
    _state_flags(parser)


def _state_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--state", type=_path, metavar="FILE", help="the state file (default: DIR/state.pt)")
    _recipe_flag(add)
    add(
        "--out",
        type=_path,
        metavar="DIR",
        help=f"output folder (default: the state file's, or {LIVE_FOLDER})",
    )
    _device_flag(parser)


def _map_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=_path, metavar="DIR", help=f"output folder (default: {MAP_FOLDER})")
    _source_flags(parser)
    add_data_flags(parser)


def _source_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="*", metavar="DATA", help="logs, a table, NetCDF, .npz, us-weather or pacific-sst")
    add("--noise-std", type=float, metavar="S", help="how noisy the readings are (default: estimated)")
    add(
        "--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="limits of the field, or none: 0 none"
    )
    add("--config", type=_path, metavar="FILE", help="YAML with the flags' names; flags override it")
    add("--seed", type=int, help=f"seeds every random choice (default: {Settings.seed})")
    _device_flag(parser)


def _shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sensors", type=int, metavar="K", help="how many sensors (bundled sets have a default)"
    )
    _source_flags(parser)

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHOD_NAMES, help=f"the preset (default: {METHOD_NAMES[0]})")
    add("--checkpoint", type=_path, metavar="FILE", help="a model trained by dsp-torch fit")
    _recipe_flag(add)
    add("--window", type=int, metavar="D", help="snapshots in the paper's window (default: 20, at most H)")

    add = parser.add_argument_group("constraints", "NODE is an id; or give one file of ids").add_argument
    add("--hops", type=_hops, metavar="P", help="the longest move, or inf; 1,1,3 gives each sensor its own")
    add("--move-cost", type=float, metavar="C", help="the price of a hop, from 0 (free) to 1 (never move)")
    add("--forbidden", nargs="+", metavar="NODE", help="estimated, but never entered or crossed")
    add("--fixed", nargs="+", metavar="NODE", help="where some of the K sensors stay")
    add("--positions", nargs="+", metavar="NODE", help="where the sensors start")

    add = parser.add_argument_group("routes", "for the tracker").add_argument
    add(
        "--budget",
        type=_budget,
        metavar="B",
        help="the longest route in a step, as a length; or 800,800,2000",
    )
    add("--read-en-route", action="store_true", default=None, help="read at every node passed")
    add("--bases", nargs="+", metavar="NODE", help="a base for each sensor, or one for all")
    add("--return-every", type=int, metavar="R", help="be back at the base after every R moves")
    add("--priority", type=_path, metavar="FILE", help="a CSV of node and weight; other nodes weigh 1")
    add_data_flags(parser)


def _recipe_flag(add: Callable[..., Any]) -> None:
    add("--recipe", type=_path, metavar="FILE", help="a fit's config.yaml, to import parts of your own")


def _device_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help=f"a torch device, such as cuda:0 (default: {Settings.device})")


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, [])}


def _hops(text: str) -> float | list[float]:
    words = text.lower().replace(" ", "").replace(".inf", "inf").split(",")  # YAML writes .inf
    if not all(word.isdecimal() or word == "inf" for word in words):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, or inf, got {text!r}")
    hops = [math.inf if word == "inf" else int(word) for word in words]
    return hops if hops[1:] else hops[0]


def _budget(text: str) -> float | list[float]:
    try:
        lengths = [float(word) for word in text.lower().replace(".inf", "inf").split(",")]
    except ValueError:
        lengths = [math.nan]
    if not all(length >= 0 for length in lengths):
        raise argparse.ArgumentTypeError(
            f"must be a length of at least 0 without a unit, or inf, got {text!r}"
        )
    return lengths if lengths[1:] else lengths[0]


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() in ("none", "null") else float(text.replace(".inf", "inf"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, got {text!r}") from None


def _path(text: str) -> Path:
    return Path(text).expanduser()
