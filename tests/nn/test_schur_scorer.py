from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from dsp_torch.nn import Belief, Candidates, SchurScorer
from tests import reference


@dataclass(frozen=True)
class Table(Belief):
    atoms: torch.Tensor
    noise: float

    def atoms_at(self, nodes):
        return self.atoms[nodes]

    def noise_at(self, nodes):
        return torch.full(nodes.shape, self.noise, dtype=self.atoms.dtype)


def scores(atoms, sensors, noise, mover=0):
    """Sensors stand on the first nodes, and `mover` may go to any other."""
    nodes = torch.arange(sensors, len(atoms))
    candidates = Candidates(nodes, torch.full_like(nodes, mover), torch.ones_like(nodes), nodes >= 0)
    return SchurScorer()(Table(atoms[:, 0], atoms, noise), torch.arange(sensors), candidates)


ATOMS = torch.tensor(np.random.default_rng(0).standard_normal((20, 6)))


@pytest.mark.parametrize(("sensors", "mover"), [(1, 0), (4, 0), (4, 2), (6, 5)])
def test_matches_the_papers_projection(sensors, mover):
    expected = reference.psi(ATOMS.numpy().T, [k for k in range(sensors) if k != mover])
    np.testing.assert_allclose(scores(ATOMS, sensors, 1e-12, mover), expected[sensors:], atol=1e-8)


def test_ranks_nodes_when_the_others_span_the_atoms():
    expected = reference.psi(ATOMS.numpy().T, list(range(1, 10)))
    np.testing.assert_allclose(scores(ATOMS, 10, 1e-12) / 1e-12, expected[10:], rtol=1e-6)


def test_with_noise_it_is_a_ratio_of_determinants():
    noisy = ATOMS @ ATOMS.T + 0.3 * torch.eye(20, dtype=torch.float64)
    sets = [[1, 2, 3, node] for node in range(4, 20)]
    expected = torch.stack([noisy[s][:, s].det() / noisy[1:4, 1:4].det() for s in sets]) - 0.3
    torch.testing.assert_close(scores(ATOMS, 4, 0.3), expected)


@pytest.mark.parametrize("sensors", [3, 8])
def test_gradients(sensors):
    assert gradcheck(lambda atoms: scores(atoms, sensors, 0.1), ATOMS.clone().requires_grad_())
