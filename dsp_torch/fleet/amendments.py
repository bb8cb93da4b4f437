"""Changes to the streets and the vehicles. They touch only the moves, so nothing that was learned is lost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsp_torch._wording import listed
from dsp_torch.data.nodes.place_names import find_nodes
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.steering import steered
from dsp_torch.storage.names import MODULES

Pairs = Sequence[Sequence[Any]]


def amended(
    now: Progress, close: Pairs, reopen: Pairs, add: Pairs, retire: Sequence[Any], swaps: Pairs
) -> Progress:
    """The fleet after these changes, as in `Fleet.amend`, with new routes."""
    state, setup, graph = now.state, now.setup, now.model.graph
    origins = (state.positions if state.origins is None else state.origins).tolist()
    kind = type(now.model.placement)
    rules = {
        name: _listed(value) for name, value in MODULES.get(kind, lambda _: {})(now.model.placement).items()
    }

    def change(name: str, value: Any) -> None:
        rules[name] = setup.placement[name] = value

    for pair, closing in [*((pair, True) for pair in close), *((pair, False) for pair in reopen)]:
        street, closed = (
            sorted(find_nodes(pair, graph)),
            [sorted(each) for each in rules.get("closed", [])],
        )
        if (street in closed) == closing:
            raise ValueError(f"the street between {listed(pair)} is {'already' if closing else 'not'} closed")
        change("closed", [*closed, street] if closing else [each for each in closed if each != street])
    for old, new in swaps:
        sensor, name = _sensor(now, old), _unsteered(now, new)
        setup.vehicles = {n: s for n, s in setup.vehicles.items() if s != sensor} | {name: sensor}
        setup.unnamed[sensor] = (
            setup.spare_instrument() if name not in setup.instruments else setup.instruments[name]
        )
        setup.name_instrument(name)
    for vehicle, start in add:
        name, node, count = _unsteered(now, vehicle), find_nodes([start], graph)[0], len(origins)
        setup.vehicles = {n: s + (s >= count) for n, s in setup.vehicles.items()} | {name: count}
        setup.unnamed.append(setup.instruments.get(name, setup.spare_instrument()))
        setup.name_instrument(name)
        mobile = next((s for s in reversed(range(count)) if origins[s] not in rules.get("fixed", [])), 0)
        for rule in "hops", "budget", "bases":
            if isinstance(each := rules.get(rule), list):
                change(rule, [*each, node if rule == "bases" else each[mobile]])
        origins.append(node)
        change("fixed", rules.get("fixed"))
    for vehicle in retire:
        sensor = _sensor(now, vehicle)
        if len(origins) == 1:
            raise ValueError("the last vehicle cannot be retired; replace it, or add another first")
        setup.vehicles = {n: s - (s > sensor) for n, s in setup.vehicles.items() if s != sensor}
        for rule in "hops", "budget", "bases":
            if isinstance(each := rules.get(rule), list):
                change(rule, each[:sensor] + each[sensor + 1 :])
        del setup.unnamed[sensor], origins[sensor]
        change("fixed", [node for node in rules.get("fixed", []) if node in origins])
    now = replace(now, model=setup.applied_to(now.model))
    if state.origins is None:  # The sensors have yet to read where they were first put.
        positions = state.positions.new_tensor(origins)
        now.model.placement.check_positions(positions, at_start=False)
        return replace(now, state=replace(state, positions=positions))
    return steered(now, origins)


def _sensor(now: Progress, vehicle: Any) -> int:
    """The sensor that a name stands for, or else a number."""
    steered = now.setup.steered
    known = {str(sensor): sensor for sensor in range(len(now.setup.unnamed))} | {
        n: s for s, n in steered.items()
    }
    if str(vehicle) not in known:
        names = [steered.get(sensor, str(sensor)) for sensor in range(len(now.setup.unnamed))]
        raise ValueError(f"no steered vehicle is called {str(vehicle)!r}; they are {listed(names)}")
    return known[str(vehicle)]


def _unsteered(now: Progress, vehicle: Any) -> str:
    if not str(vehicle) or str(vehicle) in now.setup.steered.values():
        raise ValueError(f"a new vehicle needs a name that no steered one has, got {str(vehicle)!r}")
    return str(vehicle)


def _listed(value: Any) -> Any:
    """A rule as JSON values, in which null is no limit."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return (
        [None if np.isscalar(x) and x == np.inf else x for x in value] if isinstance(value, list) else value
    )
