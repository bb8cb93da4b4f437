import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call, grad

import dsp_torch as dsp
from dsp_torch.nn import ClosedFormUpdate, OnlineDictionary, SubspaceEstimator, SVDDictionary
from dsp_torch.storage.checkpoint import CHECKPOINT_KEY
from dsp_torch.training.models import with_shared_weights
from tests import reference
from tests.samples import dense, point_graph, waves

GRAPH = point_graph(20)
X = torch.tensor(waves(GRAPH, 10))
HISTORY, FIELD, START = X[:4], X[4:], [0, 3, 7, 11, 15]


class NonNegative(OnlineDictionary):
    def forward(self, atoms, codes, window, first=False):
        atoms, codes = super().forward(atoms, codes, window, first)
        return atoms.relu(), codes


class Declared(OnlineDictionary):
    basis_invariant = True


class OwnUpdate(ClosedFormUpdate):
    pass


def paper(dictionary, on_nodes=None, learnable=False, **options):
    estimator = SubspaceEstimator(dictionary, 4, learnable, on_nodes)
    return dsp.presets.paper(GRAPH, 5, estimator=estimator, **options).double()


def test_only_a_dictionary_that_declares_invariance_gets_coordinates():
    def rows(dictionary, on_nodes=None):
        return len(paper(dictionary, on_nodes).start(HISTORY, START).belief.atoms)

    altered = OnlineDictionary()
    altered.closed_form = OwnUpdate()
    assert [rows(each) for each in (None, OnlineDictionary(), SVDDictionary(), Declared())] == [4] * 4
    assert rows(NonNegative()) == rows(altered) == rows(OnlineDictionary(), True) == 20
    assert rows(NonNegative(), False) == 4
    with pytest.raises(ValueError, match="on_nodes must be"):
        SubspaceEstimator(on_nodes="yes")


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("dictionary", [None, SVDDictionary(), OnlineDictionary(0.01, ista_steps=5)])
def test_nodes_and_coordinates_give_the_same_run(dictionary, learnable):
    x = torch.tensor(waves(GRAPH, 10, (2,)))
    x[:, 6] = torch.nan
    nodes, coordinates = (paper(dictionary, on, learnable)(x[:, :4], x[:, 4:], START) for on in (True, False))
    torch.testing.assert_close(nodes.estimate, coordinates.estimate)
    assert torch.equal(nodes.positions, coordinates.positions)


def test_dependent_atoms_on_nodes_do_not_fit_rounding_errors():
    history = HISTORY[[0, 1, 0, 1]]
    nodes, coordinates = (
        paper(OnlineDictionary(0.01, ista_steps=5), on, hops=0).float()(history, FIELD, START).estimate
        for on in (True, False)
    )
    torch.testing.assert_close(nodes, coordinates, atol=1e-3, rtol=0)


def test_a_non_negative_dictionary_follows_the_equations_and_leaves_the_first_span():
    result = paper(NonNegative(0.01, ista_steps=5), hops=0)(HISTORY, FIELD, START)
    sensing, window = reference.spectral_filter(dense(GRAPH)), HISTORY.numpy().T
    first = atoms = reference.svd_atoms(window)
    codes = np.ones((4, 4))
    for t, snapshot in enumerate(FIELD.numpy()):
        atoms = reference.closed_form(atoms, codes, window, 3.0) if t else atoms
        codes, atoms = reference.ista(atoms, codes, window, 0.01, 1.0, 5, 1e-6), atoms.clip(0)
        estimate = atoms @ np.linalg.pinv(sensing[START] @ atoms) @ sensing[START] @ snapshot
        np.testing.assert_allclose(result.estimate[t], estimate, atol=1e-8)
        window = np.column_stack([window[:, 1:], estimate])
    belief = result.state.belief
    np.testing.assert_allclose(belief.atoms_at(torch.arange(20)), sensing @ atoms, atol=1e-8)

    def outside(estimate):
        return np.linalg.norm(estimate - estimate @ first @ first.T) / np.linalg.norm(estimate)

    plain = paper(OnlineDictionary(0.01, ista_steps=5), True, hops=0)(HISTORY, FIELD, START)
    assert belief.atoms.min() >= 0
    assert outside(result.estimate.numpy()) > 0.01 and outside(plain.estimate.numpy()) < 1e-12


def test_gradients_pass_through_the_sensed_atoms():
    dictionary = NonNegative(0.01, ista_steps=2, ista_tol=0, learnable=True)
    model = paper(dictionary, hops=0, sensing={"order": 1, "learnable": True})
    names, weights = zip(*model.named_parameters(), strict=True)

    def estimate(*values):
        return functional_call(
            model, dict(zip(names, values, strict=True)), (HISTORY, FIELD[:3], START)
        ).estimate

    assert gradcheck(estimate, [each.detach().requires_grad_() for each in weights], fast_mode=True)


def test_atoms_of_the_wrong_shape_are_refused():
    class Transposed(nn.Module):
        def forward(self, atoms, codes, window, first):
            return atoms.mT, codes

    with pytest.raises(ValueError, match=r"atoms of shape \[20, D\], got \[4, 20\]"):
        paper(Transposed())(HISTORY, FIELD, START)


@pytest.mark.parametrize("on_nodes", [False, True])
def test_func_grad_passes_through_the_whole_rollout(on_nodes):
    model = paper(OnlineDictionary(0.01, ista_steps=3, learnable=True), on_nodes, True, sensing={"order": 3})
    weights = {name: each for name, each in model.named_parameters() if each.requires_grad}

    def loss(weights, field):
        return functional_call(model, weights, (HISTORY, field)).estimate.square().mean()

    by_weights, by_field = grad(loss, (0, 1))(weights, FIELD)
    field = FIELD.clone().requires_grad_()
    expected = torch.autograd.grad(loss(weights, field), [*weights.values(), field])
    torch.testing.assert_close([*by_weights.values(), by_field], list(expected))


def test_a_run_on_nodes_goes_on_from_a_file_with_its_trained_filter(tmp_path):
    model = paper(OnlineDictionary(0.01, ista_steps=3, learnable=True), True, sensing={"learnable": True})
    for parameter in model.parameters():
        parameter.data += 0.01
    state = model(HISTORY, FIELD[:2], START).state
    dsp.save(tmp_path / "state.pt", model, state)
    loaded, restored = dsp.load(tmp_path / "state.pt")
    assert torch.equal(loaded.replay(restored, FIELD[2:]).estimate, model.replay(state, FIELD[2:]).estimate)


def test_a_state_in_coordinates_stays_in_them(tmp_path):
    """Earlier releases gave coordinates to every dictionary, and their files do not have `on_nodes`."""
    model, path = paper(NonNegative(ista_steps=3), False), tmp_path / "state.pt"
    state = model(HISTORY, FIELD[:2], START).state
    dsp.save(path, model, state)
    contents = torch.load(path)
    del contents["model"]["estimator"]["on_nodes"]
    torch.save(contents, path)
    loaded, restored = dsp.load(path, dictionary=NonNegative(ista_steps=3))
    assert torch.equal(loaded.replay(restored, FIELD[2:]).estimate, model.replay(state, FIELD[2:]).estimate)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_option_replaces_a_checkpoints_initial_value(tmp_path, dtype):
    options, path = {"learnable": True, "ista_steps": 2, "eta": 0.3, "mu": 0.2}, tmp_path / "last.ckpt"
    model = dsp.presets.paper(GRAPH, 5, **options).to(dtype)
    model.estimator.dictionary.closed_form.log_eta.data.fill_(np.log(2))
    settings = {"method": "paper", "sensors": 5, "options": options}
    torch.save({CHECKPOINT_KEY: 1, "hyper_parameters": settings, "state_dict": model.state_dict()}, path)
    loaded = dsp.load_checkpoint(path, GRAPH, eta=5.0)
    assert loaded.dtype == dtype
    assert loaded.estimator.dictionary.closed_form.eta.item() == pytest.approx(10)
    assert loaded.estimator.dictionary.ista.mu.tolist() == pytest.approx([0.2, 0.2])


def test_a_model_on_another_graph_gets_the_loaded_initial_values():
    def build(graph, **options):
        return dsp.presets.paper(graph, 5, ista_steps=2, learnable=True, **options)

    model = build(GRAPH)
    model.load_state_dict(build(GRAPH, eta=0.5).state_dict())
    layer = with_shared_weights(model, build, point_graph(12)).estimator.dictionary.closed_form
    assert layer.eta == 0.5 and layer.log_eta is model.estimator.dictionary.closed_form.log_eta
