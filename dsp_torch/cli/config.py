"""Flags written in a YAML file."""

import argparse
import reprlib
from pathlib import Path
from typing import Any

import yaml

_ONE_OR_SEVERAL = ("hops", "budget", "noise-std", "variable")
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel = 2  # With aliases, a short file can hold a value of any size.


def read_config(path: Path, parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The file's settings, parsed exactly as `parser` parses the flags of the same names."""
    try:
        # BaseLoader leaves every value as text.
        config = yaml.load(path.read_bytes(), yaml.BaseLoader) or {}
        return vars(parser.parse_args(_as_words(config, parser)))
    except OSError as error:
        raise ValueError(f"cannot read --config {path}: {error.strerror}") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path}: unreadable text at position {error.position}; save it as UTF-8") from None
    except RecursionError:
        raise ValueError(f"{path}: its lists or mappings are nested too deeply") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _as_words(config: Any, parser: argparse.ArgumentParser) -> list[str]:
    if not isinstance(config, dict):
        raise ValueError("expected lines such as `sensors: 10`")
    actions = {a.dest.replace("_", "-"): a for a in parser._actions if a.dest not in ("help", "config")}
    words, data = [], []
    for key, value in config.items():
        name = key.replace("_", "-")
        if name not in actions:
            raise ValueError(f"unknown setting {key!r}; the settings are {', '.join(actions)}")
        if isinstance(value, dict) and name in ("columns", "select"):
            pairs = [(k, one) for k, v in value.items() for one in (v if isinstance(v, list) else [v])]
            value = [f"{k}={one}" if isinstance(one, str) else one for k, one in pairs]
        parts, count = value if isinstance(value, list) else [value], actions[name].nargs
        if not all(isinstance(part, str) for part in parts) or (
            parts[1:] and count in (None, 0, "?") and name not in _ONE_OR_SEVERAL
        ):
            raise ValueError(f"{key} cannot be {_BRIEF.repr(value)}")
        if value in ("", "~", "null", []):
            continue
        if name == "data":
            data = ["--", *parts]
        elif name == "variable":
            words += [f"--variable={part}" for part in parts]
        elif count in (0, "?") and parts[0].lower() in ("false", "no"):
            words += [flag for flag in actions[name].option_strings if flag == f"--no-{name}"]
        elif count in (0, "?") and parts[0].lower() in ("true", "yes"):
            words.append(f"--{name}")
        elif count in (None, 0, "?"):
            words.append(f"--{name}={','.join(parts)}")
        else:
            words += [f"--{name}", *parts]
    return words + data
