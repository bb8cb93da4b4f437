"""From settings to a field and a model."""

import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch._checks import real_number, whole_number
from dsp_torch.cli.priority import read_priority
from dsp_torch.cli.settings import METHOD_NAMES, UNTRAINED_METHODS, Live, Settings
from dsp_torch.data import Field, read_field
from dsp_torch.data.bundled import BUNDLED, SIMULATED_DEFAULTS, is_simulated
from dsp_torch.data.read import read_graph
from dsp_torch.data.stage.steps import parse_every
from dsp_torch.data.tables.readings import find_nodes, read_node_list
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout, State
from dsp_torch.storage import load
from dsp_torch.storage.checkpoint import load_checkpoint, read_checkpoint

_METHOD_OPTIONS = ("hops", "window", "noise_std", "bounds", "move_cost")
_ROUTE_OPTIONS = ("budget", "read_en_route", "bases", "return_every", "priority")
_GRAPH_OPTIONS = ("nodes", "edges", "directed", "distances", "neighbours", "encoding", "decimal")


def note(message: str) -> None:
    print(f"Note: {message}", file=sys.stderr)


def read(settings: Settings) -> Field:
    """The field, with one line printed on what was read."""
    seed = whole_number("--seed", settings.seed, 0)
    field = read_field(settings.data, seed=seed, **settings.reading) if settings.data else _bare(settings)
    print(field.full_summary, flush=True)
    return field


def resolve(settings: Settings) -> Settings:
    """Check the settings, fill in those left open, and drop those that the method lacks."""
    if settings.budget is not None and settings.hops is None:
        settings = replace(settings, hops=math.inf)
    settings = _with_method(settings)
    sensors, history = (_given_or_bundled(settings, name) for name in ("sensors", "history"))
    real_number("--add-noise", settings.add_noise)
    real_number("--noise-std", settings.noise_std or 0)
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
    return replace(settings, data=data, sensors=sensors, history=history, **options)


def build_model(settings: Settings, field: Field) -> tuple[Rollout, list[int] | None]:
    """The model that resolved settings describe, and any start positions."""
    graph, sensors = field.graph, int(settings.sensors or 0)
    options = {name: value for name in _METHOD_OPTIONS if (value := getattr(settings, name)) is not None}
    if settings.noise_std is not None:
        options["noise_std"] = math.hypot(settings.noise_std, settings.add_noise)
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
    if settings.history == 0 and model.estimator.needs_snapshots:
        raise ValueError(
            f"{settings.method} needs a history; only the tracker can start with --history 0, "
            "with its filter as the only estimator"
        )
    model.to(settings.device, dtype_of(field))
    return model, positions


def load_state(live: Live, path: Path | None = None) -> tuple[Rollout, State]:
    """The live state, or another file of the same model."""
    check_device(live.device)
    return load(path or live.state, device=live.device, **own_parts(live.recipe))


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


def _bare(settings: Settings) -> Field:
    """A field of no snapshots, on the graph that the flags name."""
    options = dict(settings.reading)
    every = parse_every(options.pop("every")) if "every" in options else None
    if unused := sorted(options.keys() - _GRAPH_OPTIONS):
        raise ValueError(f"--{unused[0].replace('_', '-')} needs DATA")
    graph = read_graph(**options)
    return Field(np.empty((0, graph.num_nodes)), graph, name="graph", every=every)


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
