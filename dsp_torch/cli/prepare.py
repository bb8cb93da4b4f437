"""From settings to a field and a model."""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch._checks import real_number, whole_number
from dsp_torch._wording import counted
from dsp_torch.cli.goal import goal_of
from dsp_torch.cli.priority import read_priority
from dsp_torch.cli.settings import METHOD_NAMES, UNTRAINED_METHODS, Settings
from dsp_torch.data import Field, read_field
from dsp_torch.data.datasets.bundled import BUNDLED, SIMULATED_DEFAULTS, is_simulated
from dsp_torch.data.read import read_graph
from dsp_torch.data.tables.readings import find_nodes, read_node_list
from dsp_torch.data.times.steps import parse_every
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout
from dsp_torch.storage.checkpoint import load_checkpoint, read_checkpoint

_METHOD_OPTIONS = ("hops", "window", "noise_std", "bounds", "move_cost")
_ROUTE_OPTIONS = ("budget", "read_en_route", "bases", "return_every", "u_turns", "priority")
_GRAPH_OPTIONS = ("nodes", "edges", "directed", "distances", "neighbours", "encoding", "decimal", "crs")
_TAKE_COVARIATES = ("tracker", "adaptive")
_MANY_STEPS, _LEAST_READ_SHARE = 5_000, 0.1
_MOST_NOISE = 1e150  # Its square must be a float.

T = TypeVar("T")


def note(message: str) -> None:
    print(f"Note: {message}", file=sys.stderr)


def read(settings: Settings) -> Field:
    """The field, with one line printed on what was read."""
    seed = whole_number("--seed", settings.seed, 0)
    if settings.data:
        field = read_variables(read_field, settings.data, seed=seed, **settings.reading)
    else:
        field = _bare(settings)
    print(field.full_summary, flush=True)
    steps, with_readings = len(field.x), int(field.seen.any(axis=1).sum())
    if "every" in settings.reading and steps > _MANY_STEPS and with_readings < _LEAST_READ_SHARE * steps:
        warnings.warn(
            f"only {with_readings:,} of the {steps:,} steps have a reading, yet all take time; "
            "give a longer --every, or leave it out",
            stacklevel=1,
        )
    return field


def read_variables(reader: Callable[..., T], *arguments: Any, variable: Any = None, **options: Any) -> T:
    """Call a reader with `--variable`. A word is split at its commas only if the source has no such name."""
    words = _words(variable)
    try:
        return reader(*arguments, variable=variable, **options)
    except ValueError as error:
        unknown = next((word for word in words if "," in word and repr(word) in str(error)), None)
        if unknown is None:
            raise
    names = [name for word in words for name in (_split(word) if word == unknown else [word])]
    return read_variables(reader, *arguments, variable=names[0] if len(names) == 1 else names, **options)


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
    levels = [s if s is None else math.hypot(_noise("--noise-std", s), settings.add_noise) for s in given]
    return options | {"noise_std": levels if several else levels[0]}


def resolve(settings: Settings) -> Settings:
    """Check the settings, fill in those left open, and drop those that the method lacks."""
    if settings.budget is not None and settings.hops is None:
        settings = replace(settings, hops=math.inf)
    settings = _with_method(settings)
    sensors, history = (_given_or_bundled(settings, name) for name in ("sensors", "history"))
    _noise("--add-noise", settings.add_noise)
    for level in settings.noise_std if isinstance(settings.noise_std, list) else [settings.noise_std]:
        _noise("--noise-std", level or 0)
    check_device(settings.device)

    accepted = presets.defaults(str(settings.method))
    if factory := "factory" in own_part_names(settings.recipe):
        accepted = {}
    for name in _ROUTE_OPTIONS:
        if getattr(settings, name) is not None and name not in accepted:
            lacking = "a factory builds the whole model" if factory else f"{settings.method} plans no routes"
            raise ValueError(
                f"--{name.replace('_', '-')} is for the tracker only, or for adaptive; {lacking}"
            )
    for name in ("limit", "peak"):
        if getattr(settings, name) is not None and "goal" not in accepted:
            lacking = "a factory builds the whole model" if factory else f"{settings.method} takes no goal"
            raise ValueError(f"--{name} is for the tracker only; {lacking}")
    if (settings.bases is None) != (settings.return_every is None):
        raise ValueError("--bases and --return-every go together; give both")
    if settings.return_every is not None:
        whole_number("--return-every", settings.return_every, 1)
    if isinstance(settings.budget, list) and len(settings.budget) != sensors:
        raise ValueError(f"--budget has {len(settings.budget)} lengths, but --sensors is {sensors}")
    options: dict[str, Any] = dict.fromkeys(_METHOD_OPTIONS)
    for name in _METHOD_OPTIONS:
        given = getattr(settings, name)
        if name in accepted:
            options[name] = accepted[name] if given is None else given
        elif given is not None:
            note(f"--{name.replace('_', '-')} has no effect on {settings.method}.")
    if options["window"] is not None and history:
        if settings.window is None and settings.checkpoint is None:
            options["window"] = min(options["window"], history)
        if options["window"] >= sensors and settings.checkpoint is None:
            note(
                f"{sensors} readings cannot reliably fix the weights of {options['window']} atoms. "
                "If the error is large, try a --window below --sensors."
            )
    data = _in_full(settings.data) if isinstance(settings.data, str) else list(map(_in_full, settings.data))
    if len(area := settings.reading.get("area", ())) == 1:
        settings = replace(settings, reading=settings.reading | {"area": [_in_full(area[0])]})
    return replace(settings, data=data, sensors=sensors, history=history, **options)


def build_model(settings: Settings, field: Field) -> tuple[Rollout, list[int] | None]:
    """The model that resolved settings describe, and any start positions."""
    graph, sensors = field.graph, int(settings.sensors or 0)
    options = {name: value for name in _METHOD_OPTIONS if (value := getattr(settings, name)) is not None}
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


def check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # Which one depends on the backend.
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {device} cannot be used ({reason}); try --device cpu") from None


def _noise(flag: str, level: float) -> float:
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


def _words(variable: str | list[str] | None) -> list[str]:
    return [variable] if isinstance(variable, str) else variable or []


def _split(word: str) -> list[str]:
    return [name.strip() for name in word.split(",")]


def _bare(settings: Settings) -> Field:
    """A field of no snapshots, on the graph that the flags name."""
    options = dict(settings.reading)
    every = parse_every(options.pop("every")) if "every" in options else None
    names = tuple(name for word in _words(options.pop("variable", None)) for name in _split(word))
    if unused := sorted(options.keys() - _GRAPH_OPTIONS):
        raise ValueError(f"--{unused[0].replace('_', '-')} needs DATA")
    graph = read_graph(**options)
    if names[1:]:
        empty = np.empty((0, graph.num_nodes, len(names)))
        return Field(empty, graph, name="graph", every=every, variables=names)
    return Field(np.empty((0, graph.num_nodes)), graph, name="graph", every=every, variable="".join(names))


def _route_options(
    settings: Settings, graph: Graph, fixed: list[int], positions: list[int] | None
) -> dict[str, Any]:
    options = {name: value for name in _ROUTE_OPTIONS if (value := getattr(settings, name)) is not None}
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


def _in_full(source: str) -> str:
    named = source in BUNDLED or is_simulated(source)
    return source if named else str(Path(source).expanduser().resolve())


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


def _with_method(settings: Settings) -> Settings:
    """Name the method, and let a checkpoint supply what the flags leave open."""
    if settings.checkpoint is None:
        if (method := settings.method or METHOD_NAMES[0]) not in UNTRAINED_METHODS:
            raise ValueError(f"{method} must be trained first; run dsp-torch fit, and give its --checkpoint")
        return replace(settings, method=method)
    trained = read_checkpoint(settings.checkpoint)["hyper_parameters"]
    if settings.method not in (None, trained["method"]):
        raise ValueError(f"{settings.checkpoint} holds {trained['method']}; leave out --method")
    known = trained | (trained.get("options") or {})
    if known.get("hops", 1) is None:
        known["hops"] = math.inf
    names = ("method", "sensors", "hops", "window", "move_cost")
    return replace(settings, **{n: known[n] for n in names if n in known and getattr(settings, n) is None})


def _given_or_bundled(settings: Settings, name: str) -> int:
    if getattr(settings, name) is not None:
        return whole_number(f"--{name}", getattr(settings, name), 0 if name == "history" else 1)
    if is_simulated(settings.data):
        return SIMULATED_DEFAULTS[name]
    if str(settings.data) not in BUNDLED:
        raise ValueError(f"--{name} is needed; only bundled data sets have a default")
    return getattr(BUNDLED[str(settings.data)], name)
