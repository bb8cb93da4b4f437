"""The paper's equations in dense NumPy, one run at a time, sharing no code with the package."""

import numpy as np
from scipy.sparse.csgraph import shortest_path


def spectral_filter(weights, response=lambda ratio: np.cos(np.pi / 2 * ratio)):
    """U ζ(Λ / λmax) Uᵀ."""
    frequencies, modes = np.linalg.eigh(np.diag(weights.sum(1)) - weights)
    return modes @ np.diag(response(frequencies / frequencies[-1])) @ modes.T


def hop_distances(weights):
    return shortest_path((weights > 0).astype(float), unweighted=True)


def cells(distances, positions):
    to_sensors = distances[list(positions)]
    owner = np.full(len(distances), -1)
    for sensor, own in enumerate(to_sensors):
        others = np.delete(to_sensors, sensor, axis=0)
        owner[(own < others).all(0) & np.isfinite(own)] = sensor
    return owner


def closed_form(atoms, codes, window, eta):
    return (eta * atoms + window @ codes.T) @ np.linalg.inv(eta * np.eye(len(codes)) + codes @ codes.T)


def ista(atoms, codes, window, gamma, mu, steps, tol):
    gamma = min(gamma, 1 / (2 * np.linalg.eigvalsh(atoms.T @ atoms)[-1]))
    for _ in range(steps):
        moved = codes - 2 * gamma * atoms.T @ (atoms @ codes - window)
        codes, last = np.sign(moved) * np.maximum(np.abs(moved) - gamma * mu, 0), codes
        if ((codes - last) ** 2).sum() < tol:
            break
    return codes


def svd_atoms(window):
    vectors, values, _ = np.linalg.svd(window, full_matrices=False)
    vectors = vectors[:, values > 1e-10 * values[0]]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(vectors.shape[1])])


def psi(columns, others):
    """‖ν‖² − ‖Pν‖² for every column ν; where the others span everything, its limit under a ridge."""
    held = columns[:, others]
    if len(others) >= len(columns):
        return np.einsum("dn,dn->n", columns, np.linalg.solve(held @ held.T, columns))
    return (columns**2).sum(0) - ((held @ np.linalg.pinv(held) @ columns) ** 2).sum(0)


def rollout(
    weights, history, field, positions, method="paper", hops=1, window=20,
    gamma=1e-4, eta=3.0, mu=1.0, ista_steps=1000, ista_tol=1e-6,
):  # fmt: skip
    """Algorithm 2, or a static baseline. Returns the estimates and the positions."""
    sensing, distances = spectral_filter(weights), hop_distances(weights)
    recent = history[-window:].T
    atoms, codes = svd_atoms(recent), np.ones((window, window))
    estimates, path = [], [list(positions)]
    for t, snapshot in enumerate(field):
        here = path[-1]
        if method == "paper":
            atoms = closed_form(atoms, codes, recent, eta) if t else atoms
            codes = ista(atoms, codes, recent, gamma, mu, ista_steps, ista_tol)
        elif method == "static2":
            atoms = svd_atoms(recent)
        estimates.append(atoms @ np.linalg.pinv(sensing[here] @ atoms) @ sensing[here] @ snapshot)
        recent = np.column_stack([recent[:, 1:], estimates[-1]])
        path.append(moves(atoms.T @ sensing, distances, here, hops) if method == "paper" else here)
    return np.array(estimates), np.array(path)


def moves(columns, distances, positions, hops):
    owner, chosen = cells(distances, positions), []
    for sensor, node in enumerate(positions):
        legal = (owner == sensor) & (distances[node] <= (np.inf if hops is None else hops))
        scores = psi(columns, positions[:sensor] + positions[sensor + 1 :])
        chosen.append(int(np.where(legal, scores, -np.inf).argmax()))
    return chosen
