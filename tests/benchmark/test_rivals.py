import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch

from dsp_torch import Graph
from dsp_torch.benchmark import load_task
from dsp_torch.benchmark.catalogue import CATALOGUE


def test_the_kalman_rival_is_the_gaussian_posterior_given_all_readings(case):
    task = load_task(case)
    field = task.x[30:34].copy()
    field[1, ::2] = np.nan
    result = CATALOGUE["ar1-kalman"].build(task, taper=2, memory=0.9, moving=True)(task.history, field)

    mean, hops = task.history.mean(0), nx.floyd_warshall_numpy(task.graph.to_networkx(), weight=None)
    space = np.cov(task.history.T, bias=True) * np.exp(-hops / 2)
    values, vectors = np.linalg.eigh(space)
    space, t = vectors * values.clip(0) @ vectors.T, np.arange(1, 5)
    joint = np.kron(0.9 ** abs(t[:, None] - t) - 0.9 ** (t[:, None] + t), space)
    prior = (mean + 0.9 ** t[:, None] * (task.history[-1] - mean)).ravel()
    read = (result.positions[:-1].numpy() + 16 * np.arange(4)[:, None]).ravel()
    read = read[np.isfinite(field.ravel()[read])]
    gain = joint[-16:, read] @ np.linalg.inv(joint[np.ix_(read, read)] + 0.05**2 * np.eye(len(read)))
    assert np.allclose(result.estimate[-1], prior[-16:] + gain @ (field.ravel() - prior)[read], atol=1e-6)
    assert np.allclose(
        result.std[-1] ** 2, np.diag(space * (1 - 0.9**8) - gain @ joint[read, -16:]), atol=1e-6
    )


def test_the_linear_score_is_the_fall_in_total_variance(case):
    task = load_task(case)
    model = CATALOGUE["pod-kalman"].build(task, modes=5, ridge=0.01, moving=True)
    state = model.start(task.history)
    belief, candidates = state.belief, model.placement.candidates(state.positions)

    def total_variance(nodes):
        rows = belief.model.basis[nodes]
        return (belief.predicted.inverse() + rows.T / belief.noise[nodes] @ rows).inverse().trace()

    scores = model.scorer(belief, state.positions, candidates)
    for node, sensor, score in zip(candidates.nodes.tolist(), candidates.sensor, scores, strict=True):
        others = np.delete(state.positions.numpy(), int(sensor)).tolist()
        assert torch.isclose(score, total_variance(others) - total_variance([*others, node]), rtol=1e-5)


def test_pysensors_in_the_loop_is_pysensors(case):
    pysensors, task = pytest.importorskip("pysensors"), load_task(case)
    model = CATALOGUE["pysensors"].build(task, modes=3, noise_factor=1, optimiser="QR")
    mean, peer = task.history.mean(0), pysensors.SSPOR(pysensors.basis.SVD(3, random_state=0), n_sensors=3)
    peer.fit(task.history - mean, seed=0, quiet=True)
    with warnings.catch_warnings(action="ignore"):
        expected = mean + peer.predict((task.x[30:] - mean)[:, peer.get_selected_sensors()], noise=0.05)
    assert np.allclose(model(task.history, task.x[30:]).estimate, expected)


def test_a_patrol_goes_round_a_ring_and_starts_where_the_tracker_does(case):
    task = replace(load_task(case, sensors=1), graph=Graph.from_networkx(nx.cycle_graph(16)))
    patrol, walk, tracker = (
        CATALOGUE[name].build(task, calibration_steps=0) for name in ("patrol", "random-walk", "tracker")
    )
    with torch.no_grad():
        visited = patrol(task.history, task.x[:15]).positions[:, 0].tolist()
        assert sorted(visited) == list(range(16))
        assert visited[0] == tracker.start(task.history).positions == walk.start(task.history).positions
