"""The commands' flags, from the command line and from YAML."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import yaml

from dsp_torch.commands.settings import METHOD_NAMES, Settings

TRAINING_COMMANDS = {"fit": "train a method with Lightning", "test": "evaluate a method with Lightning"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dsp-torch", description="Move a few sensors on a graph and reconstruct the field.")
    commands = parser.add_subparsers(dest="command", required=True)

    summary = "compare the methods on bundled sea temperatures"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.add_argument(
        "--out", type=_path, default="runs/demo", metavar="DIR", help="output folder (default: %(default)s)"
    )
    summary = "learn from a field's first snapshots and replay the rest"
    _add_run_flags(commands.add_parser("run", help=summary, description=summary))
    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def run_settings(flags: dict[str, Any]) -> Settings:
    """Merge the parsed flags of `run` over its config file."""
    given = _given(flags)
    if "config" in given:
        given = _read_config(given.pop("config")) | given
    if "data" not in given:
        raise ValueError("run needs DATA: an .npz file, us-weather or pacific-sst")
    return Settings(**given)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", metavar="DATA", help="an .npz file, or a bundled set: us-weather, pacific-sst")
    add("--sensors", type=int, metavar="K", help="how many sensors (bundled sets have a default)")
    add("--history", type=int, metavar="H", help="snapshots to learn from (bundled sets have a default)")
    add("--method", choices=METHOD_NAMES, help=f"the preset to run (default: {METHOD_NAMES[0]})")
    add("--checkpoint", type=_path, metavar="FILE", help="a model trained by dsp-torch fit")
    add("--hops", type=_hops, metavar="P", help="the longest move in one step, or inf (default: 1)")
    add("--window", type=int, metavar="D", help="snapshots in the paper's window (default: 20, at most H)")
    add("--noise-std", type=float, metavar="S", help="how noisy the readings already are")
    add("--add-noise", type=float, metavar="S", help="add Gaussian noise of this standard deviation")
    add("--seed", type=int, help=f"seed of the added noise (default: {Settings.seed})")
    add("--device", help=f"a torch device, such as cuda:0 (default: {Settings.device})")
    add("--config", type=_path, metavar="FILE", help="YAML with the same names; flags override it")
    add("--out", type=_path, metavar="DIR", help=f"output folder (default: {Settings.out})")


def _read_config(path: Path) -> dict[str, Any]:
    try:
        # BaseLoader leaves every value as text, to be parsed exactly as a flag is.
        config = yaml.load(path.read_bytes(), yaml.BaseLoader) or {}
        return _parse_config(config)
    except OSError as error:
        raise ValueError(f"cannot read --config {path}: {error.strerror}") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path}: unreadable text at position {error.position}; save it as UTF-8") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_config(config: Any) -> dict[str, Any]:
    if not isinstance(config, dict):
        raise ValueError("expected lines such as `sensors: 10`")
    known = [field.name.replace("_", "-") for field in fields(Settings)]
    flags, data = [], []
    for key, value in config.items():
        name = key.replace("_", "-")
        if name not in known:
            raise ValueError(f"unknown setting {key!r}; the settings are {', '.join(known)}")
        if not isinstance(value, str):
            raise ValueError(f"{key} must be a single value, got {value!r}")
        if value in ("", "~", "null"):
            continue
        if name == "data":
            data = ["--", value]
        else:
            flags.append(f"--{name}={value}")
    parser = _Parser(prog="dsp-torch run")
    _add_run_flags(parser)
    return _given(vars(parser.parse_args(flags + data)))


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _hops(text: str) -> float:
    if text.lower() in ("inf", ".inf"):
        return math.inf
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, or inf, got {text!r}")
    return int(text)


def _path(text: str) -> Path:
    return Path(text).expanduser()
