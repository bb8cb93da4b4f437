"""What reading on the way and priority buy, and what avoiding U-turns and planning cost.

python experiments/routes.py [TASK ...]
python experiments/routes.py --u-turns [TASK ...]
python experiments/routes.py --speed
"""

import sys
from dataclasses import replace

import numpy as np
import torch
from speed import median_seconds, noisy, waves

import dsp_torch as dsp
from dsp_torch.benchmark import load_task
from dsp_torch.data.datasets.bundled import BUNDLED
from dsp_torch.nn import RoutePlacement, VoronoiPlacement
from dsp_torch.nn.estimators.kalman_belief import Priority

HOPS, SIDE, VEHICLES = 3, 317, 50


def gains(task) -> tuple[float, float]:
    """The MSE with readings on the way, and in a favoured quarter of the nodes, over that without."""
    model = dsp.presets.tracker(task.graph, task.sensors, HOPS, task.noise_std)
    field = task.x[task.test_start :]
    state, favoured = (
        model.start(task.x[: task.test_start]),
        task.graph.pos[:, 0] <= np.quantile(task.graph.pos[:, 0], 0.25),
    )

    def errors(state) -> np.ndarray:
        return (model.replay(state, field).estimate.numpy() - task.truth[task.test_start :]) ** 2

    plain, priority = errors(state), Priority.of(torch.tensor(favoured + 0.01), state.belief.prior.basis)
    keen = errors(replace(state, belief=replace(state.belief, priority=priority)))
    model.placement = RoutePlacement(task.graph, HOPS, read_en_route=True, u_turns=False)
    return np.nanmean(errors(state)) / np.nanmean(plain), np.nanmean(keen[:, favoured]) / np.nanmean(
        plain[:, favoured]
    )


def u_turn_costs(task) -> None:
    """The share of legs that are U-turns and the MSE, with U-turns allowed and avoided."""
    model = dsp.presets.tracker(task.graph, task.sensors, HOPS, task.noise_std)
    state, truth = model.start(task.x[: task.test_start]), task.truth[task.test_start :]
    for name, rules in {
        "At the end": {},
        "On the way": {"read_en_route": True},
        "On the way, home every 8 steps": {
            "read_en_route": True,
            "bases": state.positions,
            "return_every": 8,
        },
    }.items():
        shares, errors = [], []
        for u_turns in True, False:
            model.placement = RoutePlacement(task.graph, HOPS, u_turns=u_turns, **rules)
            result = model.replay(state, task.x[task.test_start :])
            travel = dsp.report.travel_metrics(task.graph, result.positions, routes=result.routes)
            shares.append(travel["u_turns"] / travel["hops_travelled"])
            errors.append(np.nanmean((result.estimate.numpy() - truth) ** 2))
        print(
            f"| `{task.name}` | {name} | {shares[0]:.1%} | {shares[1]:.1%} | {errors[1] / errors[0]:.2f} |",
            flush=True,
        )


def street_grid() -> dsp.Graph:
    """Blocks of about 100 m. Every other street is one-way, and a tenth of the edges are missing."""
    rng, (north, east) = np.random.default_rng(0), np.divmod(np.arange(SIDE**2), SIDE)
    edges = []
    for along, street, stride in (east, north, 1), (north, east, SIDE):
        starts = np.flatnonzero((along < SIDE - 1) & (rng.random(SIDE**2) > 0.1))
        ahead, back = starts[street[starts] % 4 != 1], starts[street[starts] % 4 != 3]
        edges += [[ahead, ahead + stride], [back + stride, back]]
    pos = 100 * np.stack([east, north], 1) + rng.normal(0, 15, (SIDE**2, 2))
    return dsp.Graph(np.concatenate(edges, 1), pos=pos, directed=True)


def planning_times() -> None:
    graph = street_grid()
    field = noisy(waves(dsp.Graph(graph.edge_index, pos=graph.pos / graph.pos.max()), 51))
    model = dsp.presets.tracker(graph, VEHICLES, calibration_steps=8)
    state, one_hop = model.start(field[:50]), None
    for name, placement in {
        "One hop": VoronoiPlacement(graph),
        "A budget of 500 m": RoutePlacement(graph, None, budget=500, u_turns=False),
        "Three hops, reading on the way": RoutePlacement(graph, HOPS, read_en_route=True, u_turns=False),
        "500 m, reading on the way, with bases": RoutePlacement(
            graph, None, budget=500, read_en_route=True, bases=state.positions, return_every=12, u_turns=False
        ),
    }.items():
        model.placement = placement
        moved = model.replay(state, field[50:]).state
        nodes = moved.waypoints[moved.waypoints >= 0] if placement.read_en_route else moved.positions
        seconds = median_seconds(
            lambda moved=moved, nodes=nodes: model.step(moved, field[50, nodes], nodes=nodes), 15
        )
        one_hop = one_hop or seconds
        print(f"| {name} | {1000 * seconds:.0f} ms | {seconds / one_hop:.1f}× |", flush=True)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    if sys.argv[1:] == ["--speed"]:
        planning_times()
    elif sys.argv[1:2] == ["--u-turns"]:
        print("| Field | Reading | U-turns if allowed | If avoided | MSE, avoided ÷ allowed |")
        print("|---|---|---|---|---|")
        for task in map(load_task, sys.argv[2:] or BUNDLED):
            u_turn_costs(task)
    else:
        print("| Field | Reading on the way | Priority, where it is given |\n|---|---|---|")
        for task in map(load_task, sys.argv[1:] or BUNDLED):
            print("| {} | {:.2f} | {:.2f} |".format(task.name, *gains(task)), flush=True)
