import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.func import functional_call, grad, jacrev, vmap
from torch_geometric.utils import to_dense_batch

from dsp_torch.nn import ClosedFormUpdate, OnlineDictionary, UnrolledISTA
from tests import reference


def problem(*runs):
    rng = np.random.default_rng(0)
    return [torch.tensor(rng.standard_normal((*runs, *shape))) for shape in ((9, 4), (4, 4), (9, 4))]


def test_closed_form_matches_the_equation():
    inputs = problem()
    expected = reference.closed_form(*(x.numpy() for x in inputs), 3.0)
    np.testing.assert_allclose(ClosedFormUpdate(3.0)(*inputs), expected, atol=1e-12)


def test_closed_form_keeps_its_ridge_in_float32():
    atoms, _, window = problem()
    codes = torch.full((4, 4), 1e4, dtype=torch.float64)
    expected = reference.closed_form(atoms.numpy(), codes.numpy(), window.numpy(), 3.0)
    np.testing.assert_allclose(
        ClosedFormUpdate()(atoms.float(), codes.float(), window.float()), expected, atol=1e-5
    )


@pytest.mark.parametrize(("gamma", "tol"), [(1e-3, 0), (1e-2, 1e-4), (10.0, 1e-6)])
def test_each_run_of_ista_stops_as_it_would_alone(gamma, tol):
    inputs = problem(5)
    expected = [reference.ista(*(x[run].numpy() for x in inputs), gamma, 0.7, 200, tol) for run in range(5)]
    np.testing.assert_allclose(UnrolledISTA(gamma, 0.7, 200, tol)(*inputs), expected, atol=1e-12)


def test_ista_reaches_the_lasso_optimum():
    atoms, codes, window = problem()
    codes = UnrolledISTA(1.0, 2.0, 2000, 0)(atoms, codes, window)
    slope, used = 2 * atoms.T @ (atoms @ codes - window), codes != 0
    assert used.any() and not used.all()
    torch.testing.assert_close(slope[used], -2 * codes[used].sign())
    assert (slope[~used].abs() <= 2).all()


def test_first_step_keeps_the_atoms():
    inputs = problem()
    assert torch.equal(OnlineDictionary()(*inputs, first=True)[0], inputs[0])


@pytest.mark.parametrize("gamma", [1e-2, 10.0])
def test_gradients(gamma):
    module = OnlineDictionary(gamma, ista_steps=4, ista_tol=0)
    assert gradcheck(module, [x.requires_grad_() for x in problem()])


def trained(**settings):
    module = OnlineDictionary(ista_steps=5, learnable=True, **settings)
    generator = torch.Generator().manual_seed(0)
    for parameter in module.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator)
    return module


def test_padded_graphs_give_their_own_results():
    sizes, (atoms, codes, window) = [9, 3, 6], problem(3)
    graphs = [(atoms[i, :size], codes[i], window[i, :size]) for i, size in enumerate(sizes)]
    batch = torch.arange(3).repeat_interleave(torch.tensor(sizes))
    atoms, mask = to_dense_batch(torch.cat([each[0] for each in graphs]), batch)
    window, _ = to_dense_batch(torch.cat([each[2] for each in graphs]), batch)
    module = OnlineDictionary(gamma=10.0, ista_steps=200)
    atoms, codes = module(atoms, codes, window)
    assert not atoms[~mask].any()
    for i, inputs in enumerate(graphs):
        torch.testing.assert_close((atoms[i, mask[i]], codes[i]), module(*inputs), atol=1e-10, rtol=0)


def test_the_learned_values_can_be_read():
    module = OnlineDictionary(0.01, 0.5, 0.1, ista_steps=2, learnable=True)
    module.closed_form.log_eta.data.fill_(np.log(3))
    module.ista.log_gamma.data[1] = np.log(2)
    torch.testing.assert_close(module.closed_form.eta, torch.tensor(1.5))
    torch.testing.assert_close(module.ista.gamma, torch.tensor([0.01, 0.02]))
    assert "eta=1.5, learnable=True" in repr(module)
    assert "gamma=0.01 to 0.02, mu=0.1, learnable=True, ista_steps=2, ista_tol=1e-06" in repr(module)


def test_a_fixed_value_is_a_number_that_can_be_assigned():
    module = ClosedFormUpdate(3.0)
    assert module.eta == 3.0 and not module.state_dict()
    module.eta = 0.7
    assert torch.equal(module(*problem()), ClosedFormUpdate(0.7)(*problem()))


def test_weights_bring_their_initial_values_until_a_reset():
    saved, loaded = trained(gamma=0.01, eta=0.3, mu=0.1).float(), trained(mu=0)
    loaded.load_state_dict(saved.state_dict())
    torch.testing.assert_close(loaded(*problem()), saved(*problem()), atol=0, rtol=0)
    loaded.reset_parameters()
    new = OnlineDictionary(mu=0, ista_steps=5, learnable=True)
    torch.testing.assert_close(loaded(*problem()), new(*problem()), atol=0, rtol=0)


def test_factors_saved_alone_apply_to_the_layers_own_values():
    saved, loaded = trained(eta=0.3), OnlineDictionary(eta=0.3, ista_steps=5, learnable=True)
    loaded.load_state_dict(dict(saved.named_parameters()))
    torch.testing.assert_close(loaded(*problem()), saved(*problem()), atol=0, rtol=0)


@pytest.mark.parametrize("learnable", [False, True])
def test_function_transforms_agree_with_autograd(learnable):
    # With this step, the runs stop at different layers, all before the last.
    module, inputs = OnlineDictionary(1.0, mu=8.0, ista_steps=60, learnable=learnable).double(), problem(3)
    torch.testing.assert_close(vmap(module)(*inputs), module(*inputs))

    def codes(atoms):
        return module(atoms, inputs[1][0], inputs[2][0])[1]

    torch.testing.assert_close(jacrev(codes)(inputs[0][0]), jacobian(codes, inputs[0][0]))

    def loss(weights, *run):
        return functional_call(module, weights, run)[1].square().sum()

    if learnable:
        each = vmap(grad(loss), (None, 0, 0, 0))(module.state_dict(), *inputs)
        module(*inputs)[1].square().sum().backward()
        for name, parameter in module.named_parameters():
            torch.testing.assert_close(each[name].sum(0), parameter.grad)


@pytest.mark.parametrize("learnable", [False, True])
def test_it_compiles_to_one_graph(learnable):
    module = OnlineDictionary(0.01, ista_steps=26, learnable=learnable)
    inputs = [x.requires_grad_() for x in problem()]
    outputs = [call(*inputs) for call in (torch.compile(module, fullgraph=True, backend="eager"), module)]
    torch.testing.assert_close(*outputs)
    leaves = [*inputs, *module.parameters()]
    torch.testing.assert_close(*(torch.autograd.grad(codes.sum(), leaves) for _, codes in outputs))
