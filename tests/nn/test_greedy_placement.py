import numpy as np
import pytest
import torch

from dsp_torch import presets
from dsp_torch.nn import GreedyPlacement
from tests import reference
from tests.nn.test_greedy_selection import by_determinants
from tests.samples import dense, point_graph, waves

GRAPH = point_graph()


@pytest.mark.parametrize("sensors", [3, 9])
@pytest.mark.parametrize(("fixed", "forbidden"), [([], []), ([33], range(8))])
def test_every_step_takes_the_greedy_d_optimal_set(sensors, fixed, forbidden):
    x, sensing = waves(GRAPH, 11, runs=(2,)), reference.spectral_filter(dense(GRAPH))
    placement = GreedyPlacement(GRAPH, forbidden=forbidden, fixed=fixed)
    model = presets.paper(GRAPH, sensors, window=6, ista_steps=20, placement=placement).double()
    result = model(x[:, :6], x[:, 6:])
    for run, path in zip(x, result.positions.tolist(), strict=True):
        window, codes = run[:6].T, np.ones((6, 6))
        atoms = reference.svd_atoms(window)
        for t, snapshot in enumerate(run[6:]):
            atoms = reference.closed_form(atoms, codes, window, 3.0) if t else atoms
            codes = reference.ista(atoms, codes, window, 1e-4, 1.0, 20, 1e-6)
            estimate = atoms @ np.linalg.pinv(sensing[path[t]] @ atoms) @ sensing[path[t]] @ snapshot
            window = np.column_stack([window[:, 1:], estimate])
            chosen = by_determinants(sensing @ atoms, sensors, fixed, forbidden)
            vacant = (node for node in chosen if node not in path[t])
            assert path[t + 1] == [node if node in chosen else next(vacant) for node in path[t]]
    before, after = result.positions[:, :-1], result.positions[:, 1:]
    assert torch.equal(result.routes, after.where(after != before, -1)[..., None])


def test_a_fixed_sensor_stays_in_any_slot_and_a_strayed_one_leaves():
    model = presets.paper(GRAPH, 3, window=4, placement=GreedyPlacement(GRAPH, forbidden=[0], fixed=[7]))
    _, state = model.step(model.start(waves(GRAPH, 4)), [1.0, 2.0, 3.0], positions=[0, 1, 7])
    assert state.positions[2] == 7 and 0 not in state.positions and len(state.positions.unique()) == 3


def test_it_cannot_explore():
    model, x = presets.paper(GRAPH, 3, window=4, placement=GreedyPlacement(GRAPH)), waves(GRAPH, 5)
    with pytest.raises(ValueError, match="cannot be trained with GreedyPlacement"):
        model.replay(model.start(x[:4]), x[4:], explore=True)
