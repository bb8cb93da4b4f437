"""From resolved settings and a field to a model."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch._checks import real_number
from dsp_torch._wording import counted
from dsp_torch.cli.goal import goal_of
from dsp_torch.cli.priority import read_priority
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field
from dsp_torch.data.nodes.place_names import find_nodes
from dsp_torch.data.tables.readings import read_node_list
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout
from dsp_torch.storage.checkpoint import load_checkpoint

METHOD_OPTIONS = ("hops", "window", "noise_std", "bounds", "move_cost")
ROUTE_OPTIONS = ("budget", "read_en_route", "bases", "return_every", "u_turns", "priority")
_TAKE_COVARIATES = ("tracker", "adaptive")
_MOST_NOISE = 1e150  # Its square must be a float.


def field_options(settings: Settings, field: Field) -> dict[str, Any]:
    """The preset's `variables`, `reference` and `noise_std`, as far as they are called for."""
    options: dict[str, Any] = {"variables": len(field.variables)} if field.variables else {}
    if settings.reference is not None:
        options["reference"] = _reference(settings.reference, field)
    if (noise := settings.noise_std) is None:
        return options
    several, count = isinstance(noise, list), len(field.variables) or 1
    given = noise if isinstance(noise, list) else [noise]
    if several and len(given) != count:
        raise ValueError(
            f"--noise-std has {len(given)} values for {counted(count, 'variable')}; "
            "give one, or one for each variable, with a point as the decimal mark"
        )
    levels = [
        s if s is None else math.hypot(checked_noise("--noise-std", s), settings.add_noise) for s in given
    ]
    return options | {"noise_std": levels if several else levels[0]}


def build_model(settings: Settings, field: Field) -> tuple[Rollout, list[int] | None]:
    """The model that resolved settings describe, and any start positions."""
    graph, sensors = field.graph, int(settings.sensors or 0)
    options = {name: value for name in METHOD_OPTIONS if (value := getattr(settings, name)) is not None}
    options |= field_options(settings, field)
    if "factory" in own_part_names(settings.recipe):
        options.pop("variables", None)
    else:
        _check_method(str(settings.method), field, options)
        if "variables" in presets.defaults(str(settings.method)):
            options.setdefault("variables", None)  # A checkpoint may have been trained on several.
    if (goal := goal_of(settings, field)) is not None:
        options["goal"] = goal
    options |= {name: _nodes(settings, name, graph) for name in ("forbidden", "fixed")}
    fixed, positions = options["fixed"] or [], _nodes(settings, "positions", graph)
    if positions is not None:
        positions = [node for node in fixed if node not in positions] + positions
        if len(positions) != sensors:
            raise ValueError(
                f"--positions and --fixed name {len(positions)} nodes, but --sensors is {sensors}"
            )
    options |= _route_options(settings, graph, fixed, positions) | own_parts(settings.recipe)
    if settings.checkpoint is None:
        model = presets.build(str(settings.method), graph, sensors, **options)
    else:
        model = load_checkpoint(settings.checkpoint, graph, sensors, **options)
    if model.sensors != sensors:
        raise ValueError(f"the factory builds a model of {model.sensors} sensors, but --sensors is {sensors}")
    if model.variables != (len(field.variables) or None):
        raise ValueError(
            f"the model takes {counted(model.variables or 1, 'variable')}, "
            f"but {field.name} has {len(field.variables) or 1}; choose them with --variable"
        )
    if settings.history == 0 and model.estimator.needs_snapshots:
        raise ValueError(
            f"{settings.method} needs a history; only the tracker can start with --history 0, "
            "with its filter as the only estimator"
        )
    model.to(settings.device, dtype_of(field))
    return model, positions


def own_parts(recipe: Path | None) -> dict[str, Any]:
    if recipe is None:
        return {}
    from dsp_torch.training import recipe as recipes  # Lightning is slow to import.

    return recipes.own_parts(recipe)


def own_part_names(recipe: Path | None) -> set[str]:
    if recipe is None:
        return set()
    from dsp_torch.training import recipe as recipes

    named = recipes.named_parts(recipe)
    return {*named, *named.get("options", ())}


def dtype_of(field: Field) -> torch.dtype:
    return torch.float32 if field.x.dtype == np.float32 else torch.float64


def checked_noise(flag: str, level: float) -> float:
    if real_number(flag, level) > _MOST_NOISE:
        raise ValueError(f"{flag} must be at most {_MOST_NOISE:g}, got {level:g}")
    return level


def _check_method(method: str, field: Field, options: dict[str, Any]) -> None:
    accepted = presets.defaults(method)
    if field.variables and "variables" not in accepted:
        raise ValueError(
            f"{method} takes one variable, but {field.name} has {len(field.variables)}; "
            "give one --variable, or use --method tracker"
        )
    if (field.covariate_names or field.covariates is not None) and method not in _TAKE_COVARIATES:
        raise ValueError(f"{method} takes no covariates; leave them out, or use --method tracker")
    if "reference" in options and "reference" not in accepted:
        raise ValueError(f"{method} takes no --reference; leave it out, or use --method tracker")


def _reference(words: list[str], field: Field) -> list[Any]:
    """The vehicles that `--reference` names, or the sensors' numbers if the data name none."""
    if field.log is None or field.log.sensor is None:
        if not all(word.isdecimal() for word in words):
            raise ValueError(
                f"--reference names a vehicle, but {field.name} has none; "
                "name their column with --columns vehicle=NAME"
            )
        return [int(word) for word in words]
    vehicles = {str(each): each for each in field.log.sensor_ids.tolist()}
    if unknown := [word for word in words if word not in vehicles]:
        raise ValueError(
            f"--reference: {field.name} has no vehicle {unknown[0]!r}; it has "
            + ", ".join(map(repr, [*vehicles][:20]))
            + (" and more" if len(vehicles) > 20 else "")
        )
    return [vehicles[word] for word in words]


def _route_options(
    settings: Settings, graph: Graph, fixed: list[int], positions: list[int] | None
) -> dict[str, Any]:
    options = {name: value for name in ROUTE_OPTIONS if (value := getattr(settings, name)) is not None}
    if settings.priority is not None:
        text = {name: settings.reading[name] for name in ("encoding", "decimal") if name in settings.reading}
        options["priority"] = read_priority(settings.priority, graph, **text)
    if (bases := _nodes(settings, "bases", graph)) is not None:
        sensors = int(settings.sensors or 0)
        if len(bases) == 1:  # A fixed sensor is its own base.
            starts = positions or (fixed + bases * sensors)[:sensors]
            bases = [node if node in fixed else bases[0] for node in starts]
        if len(bases) != sensors:
            raise ValueError(
                f"--bases names {len(bases)} nodes; give one, or one for each of {sensors} sensors"
            )
        options["bases"] = bases
    return options


def _nodes(settings: Settings, flag: str, graph: Graph) -> list[int] | None:
    """The nodes that a flag names: as words, as one word with commas, or in a file."""
    words = getattr(settings, flag)
    if words is None:
        return None
    try:
        return find_nodes(words, graph)
    except ValueError as error:
        if len(words) == 1 and Path(words[0]).is_file():
            return read_node_list(words[0], graph, encoding=settings.reading.get("encoding"))
        if len(words) == 1 and "," in words[0]:
            return _nodes(replace(settings, **{flag: words[0].split(",")}), flag, graph)
        raise ValueError(f"--{flag}: {error}") from None
