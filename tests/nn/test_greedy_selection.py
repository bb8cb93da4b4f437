import numpy as np
import pytest

from dsp_torch import presets
from dsp_torch.nn import GreedySelection, SchurScorer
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
@pytest.mark.parametrize(("fixed", "forbidden"), [([], []), ([33], range(20))])
def test_schur_scores_give_the_greedy_d_optimal_set(sensors, fixed, forbidden):
    graph = point_graph()
    history = waves(graph, 6, runs=(2,))
    model = presets.paper(graph, sensors, window=6, forbidden=forbidden, fixed=fixed).double()
    model.selection = GreedySelection(SchurScorer())
    for run, positions in zip(history, model.start(history).positions.tolist(), strict=True):
        atoms = reference.spectral_filter(dense(graph)) @ reference.svd_atoms(run.T)
        assert positions == by_determinants(atoms, sensors, fixed, forbidden)
