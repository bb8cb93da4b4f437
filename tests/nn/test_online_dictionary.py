import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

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
