"""Builds the user's own modules from a recipe, which is a YAML config of `fit`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from dsp_torch.storage.checkpoint import OWN_PARTS
from dsp_torch.training.module import RolloutModule


def own_parts(recipe: Path) -> dict[str, Any]:
    """Build the parts under `model:`. This imports and runs the code that the recipe names, as `fit` does."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(RolloutModule, "model")
    with _recipe_errors(recipe):
        config = parser.parse_object({"model": {"sensors": 1, **named_parts(recipe)}})
        instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes  # Before 4.49.
        return instantiate(config).model.own_parts


def named_parts(recipe: Path) -> dict[str, Any]:
    """The recipe's entries for the user's parts and options. No code is run."""
    with _recipe_errors(recipe):
        model = yaml.safe_load(recipe.read_bytes())["model"]
        return {name: model[name] for name in (*OWN_PARTS, "options") if model.get(name) is not None}


@contextmanager
def _recipe_errors(recipe: Path) -> Iterator[None]:
    try:
        yield
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ArgumentError) as error:
        raise ValueError(f"{recipe} is not a recipe whose model can be built: {error}") from None
