"""Textbook rivals in dense NumPy: optimal interpolation, and Kalman filters with AR(1) or DMD dynamics."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

MOST_NODES = 2000  # They keep N × N matrices.


class Linear(NamedTuple):
    """anomalies = basis · z + white residual, where z(t) = transition · z(t − 1) + shock."""

    basis: np.ndarray
    transition: np.ndarray
    covariance: np.ndarray
    shocks: np.ndarray
    residual: np.ndarray


def models(anomalies: np.ndarray, hops: np.ndarray) -> Iterator[tuple[str, Linear]]:
    sample = anomalies.T @ anomalies / len(anomalies)
    for reach in (2, 6, 20):
        strengths, basis = np.linalg.eigh(sample * np.exp(-hops / reach))
        strengths, basis = strengths[-200:].clip(1e-12), basis[:, -200:]
        residual, covariance = (sample.diagonal() - basis**2 @ strengths).clip(0), np.diag(strengths)
        for kept in (0, 0.6, 0.9, 0.98):
            name = "AR(1) Kalman" if kept else "interpolation"
            yield (
                name,
                Linear(
                    basis, kept * np.eye(len(strengths)), covariance, (1 - kept**2) * covariance, residual
                ),
            )
    modes = np.linalg.svd(anomalies, full_matrices=False)[2]
    for count, ridge in itertools.product({min(n, len(modes) - 1) for n in (5, 10, 20, 50)}, (1e-6, 1e-2)):
        basis = modes[:count].T
        z = anomalies @ basis
        gram = z[:-1].T @ z[:-1]
        transition = np.linalg.solve(gram + ridge * gram.trace() / count * np.eye(count), z[:-1].T @ z[1:]).T
        shocks, residual = z[1:] - z[:-1] @ transition.T, np.mean((anomalies - z @ basis.T) ** 2, 0)
        yield "POD Kalman", Linear(basis, transition, z.T @ z / len(z), shocks.T @ shocks / len(z), residual)


def track(model: Linear, last: np.ndarray, field: np.ndarray, sensors: int, reach: np.ndarray, noise: float):
    """Estimates of the anomalies `field`. Each sensor in turn takes the best node that `reach` allows it."""
    basis, transition, noise = model.basis, model.transition, noise**2 + model.residual

    def read(covariance, node):
        cross = covariance @ basis[node]
        gain = cross / (basis[node] @ cross + noise[node])
        return gain, covariance - np.outer(gain, cross)

    def best(covariance, nodes):
        cross = basis[nodes] @ covariance
        return nodes[np.argmax((cross**2).sum(1) / ((cross * basis[nodes]).sum(1) + noise[nodes]))]

    positions, covariance = [], model.covariance
    for _ in range(sensors):
        positions.append(best(covariance, np.setdiff1d(np.arange(len(basis)), positions)))
        covariance = read(covariance, positions[-1])[1]
    z, covariance, estimates = last @ basis, 0 * covariance, []
    for snapshot in field:
        z, covariance = transition @ z, transition @ covariance @ transition.T + model.shocks
        for sensor, here in enumerate(positions):
            free = np.setdiff1d(np.flatnonzero(reach[here]), positions[:sensor] + positions[sensor + 1 :])
            node = positions[sensor] = best(covariance, free)
            if np.isfinite(snapshot[node]):
                gain, covariance = read(covariance, node)
                z = z + gain * (snapshot[node] - basis[node] @ z)
        estimates.append(basis @ z)
    return np.array(estimates)


def textbook_runs(case, sensors: int) -> Iterator[tuple[str, float]]:
    """The name and the MSE of every rival at every setting, still and moving."""
    if case.graph.num_nodes > MOST_NODES:
        return
    mean, hops = np.nanmean(case.x[: case.history], 0), dijkstra(case.graph.adjacency, unweighted=True)
    history, field = np.nan_to_num(case.x[: case.history] - mean), case.x[case.history :] - mean
    for (name, model), moves in itertools.product(models(history, hops), (0, case.hops)):
        estimate = mean + track(model, history[-1], field, sensors, hops <= moves, case.noise_std)
        yield f"{name}, {'moving' if moves else 'still'}", case.mse(estimate)
