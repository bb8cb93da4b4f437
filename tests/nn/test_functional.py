import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.utils import to_dense_batch

from dsp_torch.nn.functional import schur_score, soft_threshold, subspace_recovery
from tests import reference

ATOMS = torch.tensor(np.random.default_rng(0).standard_normal((20, 6)))


@pytest.mark.parametrize("selected", [[], [3], [3, 9, 1], [3, 3, 9]])
def test_the_schur_score_is_the_distance_from_the_selected_rows(selected):
    expected = reference.psi(ATOMS.numpy().T, selected)
    np.testing.assert_allclose(schur_score(ATOMS, torch.tensor(selected)), expected, atol=1e-9)


def test_it_ranks_the_nodes_once_the_selection_spans_the_atoms():
    scores, expected = schur_score(ATOMS, torch.arange(9)), reference.psi(ATOMS.numpy().T, list(range(9)))
    np.testing.assert_allclose(scores / scores.sum(), expected / expected.sum(), rtol=1e-6)


@pytest.mark.parametrize("count", [4, 6, 9])
def test_recovery_is_the_pseudoinverse_solution(count):
    sensed, readings, selected = ATOMS.flip(0), ATOMS[:count, 0] ** 2, torch.arange(count) * 2
    expected = ATOMS.numpy() @ np.linalg.pinv(sensed[selected].numpy()) @ readings.numpy()
    np.testing.assert_allclose(subspace_recovery(ATOMS, selected, readings, sensed), expected, atol=1e-10)
    np.testing.assert_allclose(
        subspace_recovery(ATOMS, selected, readings, sensed, 1e-9), expected, atol=1e-5
    )


def test_a_signal_in_the_span_is_recovered_despite_a_gap():
    signal = ATOMS @ torch.arange(6.0).double()
    readings = signal[:7].index_fill(0, torch.tensor(2), torch.nan)
    torch.testing.assert_close(subspace_recovery(ATOMS, torch.arange(7), readings), signal)


def test_a_padded_batch_gives_each_graph_its_own_result():
    graphs, chosen = [ATOMS[:12], 100 * ATOMS[12:]], [torch.arange(8), torch.tensor([5, 1])]
    atoms, mask = to_dense_batch(torch.cat(graphs), torch.tensor([0] * 12 + [1] * 8))
    selected = torch.nn.utils.rnn.pad_sequence(chosen, batch_first=True, padding_value=-1)
    readings = ATOMS[:8, :2].T
    scores, signals = schur_score(atoms, selected, mask=mask), subspace_recovery(atoms, selected, readings)
    assert (scores[~mask] == -torch.inf).all()
    for i, (own, nodes) in enumerate(zip(graphs, chosen, strict=True)):
        alone = schur_score(own, nodes)
        torch.testing.assert_close(scores[i, mask[i]], alone, rtol=1e-6, atol=1e-9 * float(alone.max()))
        torch.testing.assert_close(
            signals[i, mask[i]], subspace_recovery(own, nodes, readings[i, : len(nodes)])
        )


def test_gradients_and_transforms():
    atoms, selected = ATOMS[:8, :3].clone().requires_grad_(), torch.tensor([[1, 4], [2, -1]])
    readings = ATOMS[:2, :2].clone().requires_grad_()
    assert gradcheck(lambda a: schur_score(a, selected), atoms)
    assert gradcheck(lambda a, c: subspace_recovery(a, selected, c), (atoms, readings))
    assert gradcheck(soft_threshold, (atoms, torch.tensor(0.5, dtype=torch.float64, requires_grad=True)))
    compiled = torch.compile(schur_score, fullgraph=True, backend="eager")
    for function in torch.func.vmap(schur_score, (None, 0)), compiled:
        torch.testing.assert_close(function(atoms, selected), schur_score(atoms, selected))


@pytest.mark.parametrize(
    ("selected", "message"), [([20], "node 20"), ([-2], "node -2"), ([0.5], "node indices")]
)
def test_a_bad_selection_is_named(selected, message):
    with pytest.raises(ValueError, match=message):
        schur_score(ATOMS, torch.tensor(selected))
