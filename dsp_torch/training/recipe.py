"""The user's own parts, as a recipe names them."""

import sys
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from dsp_torch.training.module import OWN_PARTS, RolloutModule


def own_parts(recipe: Path) -> dict[str, Any]:
    """Build the parts under `model:`. This imports and runs the code that the recipe names, as `fit` does."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(RolloutModule, "model")
    try:
        model = yaml.safe_load(recipe.read_bytes())["model"]
        named = {name: model[name] for name in (*OWN_PARTS, "options") if model.get(name) is not None}
        return parser.instantiate_classes(
            parser.parse_object({"model": {"sensors": 1, **named}})
        ).model.own_parts
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ArgumentError) as error:
        raise ValueError(f"{recipe} is not a recipe whose model can be built: {error}") from None
