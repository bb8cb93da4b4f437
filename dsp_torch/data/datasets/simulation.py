"""Simulated fields of local events, in which what a sensor reads should change where it goes.

Lengths are in hops and rates are per node, so a larger graph holds more events of the same size.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np
import scipy

from dsp_torch._checks import whole_number
from dsp_torch.data.field import Field
from dsp_torch.data.synthetic import sensor_graph
from dsp_torch.graph import Graph

DEFAULT_NODES = 256

_NODES_PER_SQUARE_HOP = 1.5  # Roughly, on `sensor_graph`.
_SPEED = 1 / 3  # Hops per step.
_WARM_UP = 160  # Steps: longer than any event lasts.
_MARGIN = 3.0  # Events also happen this far outside the graph, so that its rim is like its middle.
_NEAREST = 72  # This many nodes cover the largest blob.


def simulate(name: str, nodes: int = DEFAULT_NODES, steps: int = 1000, seed: int = 0) -> Field:
    """A noise-free float32 field on `sensor_graph(nodes, seed=seed)`: 0 at rest, and about 1 in an event.

    Events are two to five hops wide, move under half a hop a step and last tens of steps or more. Some are
    under way at step 0. A longer run begins with the shorter one, and the cost is linear in nodes × steps.

    Args:
        name: `"plumes"`: leaks that start and stop, under a wind that veers. `"fronts"`: an epidemic that
            spreads along the edges. `"slicks"`: patches that drift with a current.
        nodes: N.
        steps: T.
        seed: Fixes both the graph and the events.
    """
    return realisation(name, nodes, steps, seed, number=0)


def realisation(name: str, nodes: int, steps: int, seed: int, number: int) -> Field:
    """As `simulate`, which is number 0. Other numbers give independent events on the same graph."""
    if not isinstance(name, str) or name not in SIMULATIONS:
        raise ValueError(f"name must be one of {', '.join(SIMULATIONS)}, got {name!r}")
    steps, graph = whole_number("steps", steps, 1), sensor_graph(nodes, seed=seed)
    snapshots = SIMULATIONS[name](graph, np.random.default_rng([seed, 2, number]))
    x = np.fromiter(islice(snapshots, steps), np.dtype((np.float32, (graph.num_nodes,))), steps)
    return Field(x, graph, name=name)


def plumes(graph: Graph, random: np.random.Generator) -> Iterator[np.ndarray]:
    """A Gaussian-puff model: each leak emits puffs, which the wind carries while they widen and fade."""
    plane, puff_life = _Plane(graph), 20
    leaks, steps_left = np.empty(0, complex), np.empty(0, int)
    rates, puffs, masses, ages = np.empty(0), np.empty(0, complex), np.empty(0), np.empty(0)
    heading, veer = random.uniform(0, 2 * np.pi), 0.0
    for step in count(-_WARM_UP):
        # The rate of turning is an AR(1) process, so the wind veers smoothly.
        veer = 0.95 * veer + 0.02 * random.standard_normal()
        heading += veer
        if len(new := plane.events(random, 5e-5)):
            leaks, rates = np.append(leaks, new), np.append(rates, random.uniform(0.25, 0.5, len(new)))
            steps_left = np.append(steps_left, random.integers(50, 130, len(new)))
        puffs, ages, steps_left = puffs + 1.4 * _SPEED * np.exp(1j * heading), ages + 1, steps_left - 1
        if step % 2 == 0:  # Puffs that are two steps apart still overlap.
            leaks, rates, steps_left = (each[steps_left > 0] for each in (leaks, rates, steps_left))
            kept = ages < puff_life
            puffs, masses = np.concatenate([puffs[kept], leaks]), np.concatenate([masses[kept], rates])
            ages = np.concatenate([ages[kept], np.zeros(len(leaks))])
        if step >= 0:
            share = ages / puff_life
            yield plane.blobs(puffs, 1.2 + 0.8 * share, masses * (1 - share) * np.minimum(ages + 1, 2))


def fronts(graph: Graph, random: np.random.Generator) -> Iterator[np.ndarray]:
    """An excitable medium: a node falls ill, infects its neighbours a few steps later, and recovers.

    It is then immune for a while. Each outbreak ends a few hops from where it began.
    """
    nodes, illness, immunity = graph.num_nodes, 12, 36
    source, target = graph.edge_index.numpy()
    course = np.sin(np.pi * np.minimum(np.arange(immunity + 1) / illness, 1) ** 0.8).round(6) ** 2
    # A node's age is the time since its infection, and its reach the hops that the outbreak has left.
    age, reach, delay = np.full(nodes, immunity), np.zeros(nodes, int), np.zeros(nodes, int)
    severity = np.zeros(nodes)
    # At first no node is immune, which sets off waves of outbreaks that take longer to settle.
    for step in count(-2 * _WARM_UP):
        age = np.minimum(age + 1, immunity)
        edges = np.flatnonzero(((age == delay) & (reach > 0))[source])
        edges = edges[age[target[edges]] == immunity]
        ill, first = np.unique(target[edges], return_index=True)
        carriers = source[edges[first]]
        age[ill], reach[ill], severity[ill] = 0, reach[carriers] - 1, severity[carriers]
        delay[ill] = random.integers(3, 6, len(ill))
        if outbreaks := random.poisson(5e-4 * nodes):
            new = random.integers(nodes, size=outbreaks)
            new = new[age[new] == immunity]
            age[new], delay[new] = 0, 3
            reach[new], severity[new] = random.integers(5, 10, len(new)), random.uniform(0.7, 1.3, len(new))
        if step >= 0:
            yield severity * course[age]


def slicks(graph: Graph, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Patches that drift with a slowly changing incompressible current, and are reflected at the rim."""
    plane, modes = _Plane(graph), 6
    # u(p, t) = Σⱼ a · perp(kⱼ) / |kⱼ| · cos(kⱼ·p + φⱼ(t)), which has no divergence.
    directions = np.exp(1j * np.pi * (np.arange(modes) + random.random(modes)) / modes)
    wavenumbers = directions * 2 * np.pi / random.uniform(20, 40, modes)
    velocities = 1j * directions * _SPEED * 1.1 * np.sqrt(2 / modes)
    phases = random.uniform(0, 2 * np.pi, modes)
    patches = max(1, round(graph.num_nodes / 80))
    centres = random.uniform(0, plane.width, 2 * patches).view(complex)
    radii, heights = random.uniform((2.4, 0.8), (3.2, 1.3), (patches, 2)).T
    while True:
        phases += 0.08 * random.standard_normal(modes)
        centres = centres + np.cos((centres[:, None] * wavenumbers.conj()).real + phases) @ velocities
        reflected = plane.width - np.abs(centres.view(float) % (2 * plane.width) - plane.width)
        yield plane.blobs((reflected + _MARGIN).view(complex), radii, heights)


SIMULATIONS: dict[str, Callable[[Graph, np.random.Generator], Iterator[np.ndarray]]] = {
    "plumes": plumes,
    "fronts": fronts,
    "slicks": slicks,
}
"""Each takes a graph in the unit square and a random generator, and yields snapshots `[N]` without end."""


class _Plane:
    """The square around a graph, measured in hops. Points are complex numbers, and opposite sides are joined.

    A table of the nodes nearest to each unit cell makes the cost of a blob independent of the graph's size.
    """

    def __init__(self, graph: Graph) -> None:
        if graph.pos is None:
            raise ValueError("this simulation needs a graph with coordinates in the unit square")
        self.width = width = np.sqrt(graph.num_nodes / _NODES_PER_SQUARE_HOP)
        points, self.side = graph.pos * width + _MARGIN, int(np.ceil(width + 2 * _MARGIN))
        cells = np.indices((self.side, self.side)).reshape(2, -1).T + 0.5
        nearest = scipy.spatial.KDTree(points).query(cells, min(_NEAREST, len(points)))[1]
        self.nearest = nearest.reshape(self.side, self.side, -1).astype(np.int32)
        self.x, self.y = points.T.copy()

    def events(self, random: np.random.Generator, rate: float) -> np.ndarray:
        """One step of a Poisson process with that rate for each node."""
        events = random.poisson(rate * _NODES_PER_SQUARE_HOP * self.side**2)
        return random.uniform(0, self.side, 2 * events).view(complex)

    def blobs(self, centres: np.ndarray, radii: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Σᵢ hᵢ · max(0, 1 − |p − cᵢ|² / rᵢ²)² at each node p: bells that end at their radius."""
        x, y = centres.real % self.side, centres.imag % self.side
        near = self.nearest[x.astype(int) % self.side, y.astype(int) % self.side]
        squares = (self.x[near] - x[:, None]) ** 2 + (self.y[near] - y[:, None]) ** 2
        bells = np.maximum(1 - squares / radii[:, None] ** 2, 0) ** 2
        return np.bincount(near.ravel(), (heights[:, None] * bells).ravel(), len(self.x))
