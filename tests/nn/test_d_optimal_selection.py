import numpy as np
import pytest

from dsp_torch import presets
from dsp_torch.nn import DOptimalSelection, greedy_d_optimal
from tests import reference
from tests.samples import dense, point_graph, waves


def by_determinants(atoms, sensors, chosen=(), forbidden=()):
    def volume(nodes):
        rows = atoms[nodes]
        return np.linalg.det(rows @ rows.T if len(nodes) <= atoms.shape[1] else rows.T @ rows)

    chosen = list(chosen)
    while len(chosen) < sensors:
        free = [node for node in range(len(atoms)) if node not in [*chosen, *forbidden]]
        chosen.append(max(free, key=lambda node: volume([*chosen, node])))
    return chosen


@pytest.mark.parametrize("sensors", [3, 9])
def test_matches_greedy_determinants(sensors):
    atoms = np.random.default_rng(0).standard_normal((3, 25, 5))
    assert greedy_d_optimal(atoms, sensors).tolist() == [by_determinants(run, sensors) for run in atoms]


def test_starts_a_rollout_within_its_constraints():
    graph = point_graph()
    history = waves(graph, 6)
    model = presets.paper(graph, 4, window=6, forbidden=range(20), fixed=[33]).double()
    model.selection = DOptimalSelection()
    atoms = reference.spectral_filter(dense(graph)) @ reference.svd_atoms(history.T)
    assert model.start(history).positions.tolist() == by_determinants(atoms, 4, [33], range(20))
