"""Each command's flags. They stand apart from its file, so that `--help` need not load torch.

A flag is `None` unless given, so that a config can supply it.
"""

import argparse
import math
from pathlib import Path

from dsp_torch.cli.data_flags import add_column_flags, add_data_flags, add_text_flags
from dsp_torch.cli.settings import (
    DEMO_FOLDER,
    DRAWS,
    LIVE_FOLDER,
    MAP_FOLDER,
    METHOD_NAMES,
    RUN_FOLDER,
    Settings,
)

_BENCHMARK_FOLDER = Path("runs/benchmark")
_RECIPE = "a fit's config.yaml, to import parts of your own"
_DEVICE = f"a torch device, such as cuda:0 (default: {Settings.device})"


def _demo(parser: argparse.ArgumentParser) -> None:
    _add_out_flag(parser, DEMO_FOLDER)


def _run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", type=int, metavar="H", help="snapshots to learn from, or 0; bundled sets have a default")
    add("--add-noise", type=float, metavar="S", help="add Gaussian noise of this standard deviation")
    _add_out_flag(parser, RUN_FOLDER)
    _add_fleet_flags(parser)


def _benchmark(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    tasks = "us-weather, pacific-sst, bandlimited, piecewise-constant, plumes, fronts, slicks, or files"
    add("--tasks", nargs="+", required=True, metavar="TASK", help=tasks)
    methods = (
        f"{', '.join(METHOD_NAMES)}, tracker-still, random-walk, patrol, interpolation, ar1-kalman, "
        "pod-kalman, pysensors, a recipe or a .ckpt file; options follow as in paper:window=5,eta=1.0"
    )
    add("--methods", nargs="+", required=True, metavar="METHOD", help=methods)
    add("--seeds", type=int, metavar="N", help="run with the seeds 0 to N - 1 (default: 3)")
    _add_out_flag(parser, _BENCHMARK_FOLDER)
    parser.set_defaults(out=_BENCHMARK_FOLDER)
    add("--jobs", type=int, metavar="N", help="runs at a time, or -1 for one on each core (default: 1)")

    add = parser.add_argument_group("tasks", "each has its own defaults").add_argument
    add("--sensors", nargs="+", type=int, metavar="K", help="how many; several values are swept")
    add("--hops", nargs="+", type=_one_reach, metavar="P", help="the longest move, or inf; several are swept")
    add("--history", type=int, metavar="H", help="snapshots before the test period; the last fifth validates")
    add("--add-noise", type=float, metavar="S", help="the standard deviation of the noise that is added")

    add = parser.add_argument_group("tuning and training").add_argument
    add("--tune-on", choices=("validation", "test"), help="where settings are picked (default: validation)")
    add("--max-epochs", type=int, metavar="N", help="replaces that of every recipe")
    add("--max-steps", type=int, metavar="N", help="stop every training after this many updates")
    add_data_flags(parser)


def _map(parser: argparse.ArgumentParser) -> None:
    _add_out_flag(parser, MAP_FOLDER)
    _add_source_flags(parser)
    add = parser.add_argument_group("questions").add_argument
    add("--limit", metavar="VALUE", help="give the chance of exceeding this; or no2=40 for one variable")
    add("--below", action="store_true", default=None, help="give the chance of being under the limit")
    add("--districts", metavar="COLUMN", help="average over this column of --nodes (default: district)")
    add("--samples", type=int, metavar="N", help=f"joint draws behind both (default: {DRAWS}, if they fit)")
    add_data_flags(parser)


def _start(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", type=int, metavar="H", help="learn from the first H snapshots, or 0 (default: all)")
    _add_out_flag(parser, LIVE_FOLDER)
    add("--state", type=_path, metavar="FILE", help="the state file to write (default: DIR/state.pt)")
    add("--overwrite", action="store_true", default=None, help="replace a state file that exists")
    add("--shift", metavar="HOURS", help="when the vehicles drive, such as 08:00-18:00; they end at --bases")
    _add_fleet_flags(parser)


def _step(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("readings", nargs="+", type=_path, metavar="READINGS", help="forms, or pieces of a log, in any order")
    _add_covariate_file(parser)
    _add_state_flags(parser)
    add_column_flags(parser)
    add_text_flags(parser)


def _undo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, metavar="N", help="how many step or amend commands (default: 1)")
    _add_state_flags(parser)


def _amend(parser: argparse.ArgumentParser) -> None:
    for flag, words, meaning in (
        ("--close", ("NODE", "NODE"), "close the street between them, both ways; quote names with spaces"),
        ("--reopen", ("NODE", "NODE"), "open it again"),
        ("--add", ("VEHICLE", "NODE"), "steer a new vehicle, which starts and is based at that node"),
        ("--replace", ("VEHICLE", "NEW"), "hand a vehicle's routes to another"),
    ):
        parser.add_argument(flag, nargs=2, action="append", metavar=words, help=meaning)
    parser.add_argument(
        "--retire", action="append", metavar="VEHICLE", help="by name, or its sensor's number"
    )
    _add_state_flags(parser)


def _add_covariate_file(parser: argparse.ArgumentParser) -> None:
    meaning = "the covariates at these steps, if the fleet was started with any that change"
    parser.add_argument("--covariate-file", type=_path, metavar="FILE", help=meaning)


def _ahead(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--steps", type=int, metavar="T", help="how many steps ahead (default: 1, or plan's shift)"
    )
    _add_covariate_file(parser)
    _add_state_flags(parser)


def _add_out_flag(parser: argparse.ArgumentParser, default: object) -> None:
    parser.add_argument("--out", type=_path, metavar="DIR", help=f"output folder (default: {default})")


def _add_state_flags(parser: argparse.ArgumentParser) -> None:
    """For a command that opens a state file."""
    add = parser.add_argument
    add("--state", type=_path, metavar="FILE", help="the state file (default: DIR/state.pt)")
    add("--recipe", type=_path, metavar="FILE", help=_RECIPE)
    _add_out_flag(parser, f"the state file's, or {LIVE_FOLDER}")
    add("--device", help=_DEVICE)


def _add_source_flags(parser: argparse.ArgumentParser) -> None:
    """For a command that fits a model to DATA."""
    add = parser.add_argument
    named = "us-weather, pacific-sst, or the simulated plumes, fronts or slicks"
    add("data", nargs="*", metavar="DATA", help=f"logs, a table, NetCDF, .npz, {named}")
    noise = "how noisy the readings are; 2,0.5 gives each variable its own (default: estimated)"
    add("--noise-std", type=_noise, metavar="S", help=noise)
    true = "the vehicles that read true (default: the fleet as a whole)"
    add("--reference", nargs="+", metavar="VEHICLE", help=true)
    add("--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="the field's limits, as in 0 none")
    add("--config", type=_path, metavar="FILE", help="YAML with the flags' names; flags override it")
    add("--seed", type=int, help=f"seeds every random choice (default: {Settings.seed})")
    add("--device", help=_DEVICE)


def _add_fleet_flags(parser: argparse.ArgumentParser) -> None:
    """For a command that also steers sensors."""
    parser.add_argument("--sensors", type=int, metavar="K", help="how many (bundled sets have a default)")
    _add_source_flags(parser)

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHOD_NAMES, help=f"the preset (default: {METHOD_NAMES[0]})")
    add("--checkpoint", type=_path, metavar="FILE", help="a model trained by dsp-torch fit")
    add("--recipe", type=_path, metavar="FILE", help=_RECIPE)
    add("--window", type=int, metavar="D", help="snapshots in the paper's window (default: 20, at most H)")

    add = parser.add_argument_group("constraints", "NODE is an id; or give one file of ids").add_argument
    add("--hops", type=_hops, metavar="P", help="the longest move, or inf; 1,1,3 gives each sensor its own")
    add("--move-cost", type=float, metavar="C", help="the price of a hop, from 0 (free) to 1 (never move)")
    add("--forbidden", nargs="+", metavar="NODE", help="estimated, but never entered or crossed")
    add("--fixed", nargs="+", metavar="NODE", help="where some of the K sensors stay")
    add("--positions", nargs="+", metavar="NODE", help="where the sensors start")

    add = parser.add_argument_group("routes", "for the tracker and adaptive").add_argument
    add("--budget", type=_budget, metavar="B", help="the length of the longest route; or 800,800,2000")
    add("--read-en-route", action="store_true", default=None, help="read at every node passed")
    add("--bases", nargs="+", metavar="NODE", help="a base for each sensor, or one for all")
    add("--return-every", type=int, metavar="R", help="be back at the base after every R moves")
    add("--u-turns", action="store_true", default=None, help="let routes turn back anywhere")
    add("--priority", type=_path, metavar="FILE", help="a CSV of node and weight; other nodes weigh 1")

    add = parser.add_argument_group("goal", "for the tracker; by default, the whole field").add_argument
    add("--limit", metavar="VALUE", help="find where this is exceeded; or no2=40 for one variable")
    add("--peak", nargs="?", const=True, metavar="VARIABLE", help="find the highest point")
    add("--below", action="store_true", default=None, help="a lower limit, or the lowest point")
    add_data_flags(parser)


def _hops(text: str) -> float | list[float]:
    words = text.lower().replace(" ", "").replace(".inf", "inf").split(",")  # YAML writes .inf
    if not all(word.isdecimal() or word == "inf" for word in words):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, or inf, got {text!r}")
    hops = [math.inf if word == "inf" else int(word) for word in words]
    return hops if hops[1:] else hops[0]


def _one_reach(text: str) -> float:
    if isinstance(hops := _hops(text), list):
        raise argparse.ArgumentTypeError(f"separate the values with spaces, got {text!r}")
    return hops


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


def _noise(text: str) -> float | list[float | None] | None:
    levels = [_bound(word.strip()) for word in text.split(",")]
    return levels if levels[1:] else levels[0]


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() in ("none", "null") else float(text.replace(".inf", "inf"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, got {text!r}") from None


def _path(text: str) -> Path:
    return Path(text).expanduser()


COMMANDS = {
    "demo": (_demo, "compare the methods on bundled sea temperatures"),
    "run": (_run, "learn from a field's first snapshots and replay the rest"),
    "benchmark": (_benchmark, "compare methods on tasks, over several seeds"),
    "map": (_map, "turn a log into maps with error bars"),
    "start": (_start, "calibrate on a history and say where to put the sensors"),
    "step": (_step, "take in readings, write the estimate and say where to go next"),
    "amend": (_amend, "close or reopen streets, and add, retire or replace vehicles"),
    "undo": (_undo, "take back the last step or amend commands"),
    "rebuild": (_add_state_flags, "make a state file again from its journal"),
    "forecast": (_ahead, "write the field for the steps ahead of a state file"),
    "plan": (_ahead, "write the routes for the steps ahead of a state file"),
}
