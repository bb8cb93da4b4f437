"""Finds the recipes that come with the package, so that `--config NAME` works in any folder."""

import re
from collections.abc import Sequence
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_NAME = re.compile(r"(?:configs[/\\])?([\w-]+)(?:\.yaml)?")
_FLAGS = ("--config", "-c")


def shipped_recipes() -> dict[str, Path]:
    """The recipes by name. A wheel has them inside the package, and a checkout beside it."""
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def with_recipe_paths(argv: Sequence[str]) -> list[str]:
    """The arguments, with a path in place of each recipe's name. A file of the user's takes precedence."""
    words = list(argv)
    for index, word in enumerate(argv):
        flag, equals, value = word.partition("=")
        if flag in _FLAGS and equals:
            words[index] = f"{flag}={_path(value)}"
        elif flag in _FLAGS and index + 1 < len(argv) and not argv[index + 1].startswith("-"):
            words[index + 1] = _path(argv[index + 1])
    return words


def _path(value: str) -> str:
    if not (name := _NAME.fullmatch(value)) or Path(value).is_file():
        return value
    if name[1] not in (recipes := shipped_recipes()):
        raise ValueError(f"{value} is neither a file nor a recipe; the recipes are {', '.join(recipes)}")
    return str(recipes[name[1]])
