"""The D-, A- and E-optimal and random scorers, on tensors and on beliefs."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from dsp_torch import nn, presets
from dsp_torch.nn.scorers import eigenvalue_scorers
from tests import reference
from tests.samples import point_graph, waves

ATOMS = torch.tensor(np.random.default_rng(0).standard_normal((20, 6)))
SPECTRAL = [nn.AOptimalScorer, nn.EOptimalScorer]
OPTIMAL = [nn.SchurScorer, *SPECTRAL]


@dataclass(frozen=True)
class Table(nn.Belief):
    atoms: torch.Tensor
    noise: torch.Tensor

    def atoms_at(self, nodes):
        return self.atoms[nodes]

    def noise_at(self, nodes):
        return self.noise[nodes]


def moves(nodes, sensor):
    nodes = torch.as_tensor(nodes)
    return nn.Candidates(nodes, torch.as_tensor(sensor).expand_as(nodes), torch.ones_like(nodes), nodes >= 0)


def textbook(scorer, rows):
    """The noiseless criterion, from the smaller of the two Gram matrices."""
    gram = rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows
    if scorer is nn.AOptimalScorer:
        return len(gram) / np.trace(np.linalg.inv(gram))
    return np.linalg.eigvalsh(gram)[0]


@pytest.mark.parametrize("sensors", [0, 1, 4, 5])
def test_schur_scores_of_a_tensor_are_the_papers(sensors):
    scores = nn.SchurScorer()(ATOMS, torch.arange(sensors))
    np.testing.assert_allclose(scores, reference.psi(ATOMS.numpy().T, list(range(sensors))), atol=1e-8)
    torch.testing.assert_close(scores, nn.functional.schur_score(ATOMS, torch.arange(sensors)))


@pytest.mark.parametrize("scorer", SPECTRAL)
@pytest.mark.parametrize("sensors", [0, 1, 4, 5, 6, 10])
@pytest.mark.parametrize("rank", [3, 6])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e-5), (torch.float32, 1e3)])
def test_vanishing_noise_gives_the_textbook_criterion(scorer, sensors, rank, dtype, scale):
    plain = ATOMS.numpy()[:, :rank] * scale
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((6, rank)))[0]
    scores = scorer()(torch.tensor(plain @ rotation.T, dtype=dtype), torch.arange(sensors))
    expected = [textbook(scorer, plain[[*range(sensors), node]]) for node in range(sensors, 20)]
    np.testing.assert_allclose(scores[sensors:], expected, rtol=1e-4 if dtype == torch.float32 else 1e-7)
    assert scores.dtype == dtype


@pytest.mark.parametrize("sensors", [3, 9])
def test_with_noise_they_follow_the_posterior_covariance(sensors):
    noise = torch.linspace(0.2, 2, 20, dtype=torch.float64)
    call = Table(ATOMS[:, 0], ATOMS, noise), torch.arange(sensors), moves(range(sensors, 20), 0)
    rows = [(ATOMS / noise[:, None].sqrt())[[*range(1, sensors), n]].numpy() for n in range(sensors, 20)]
    variances = np.linalg.eigvalsh([np.linalg.inv(np.eye(6) + each.T @ each) for each in rows])
    measured, unit = variances[:, :sensors], float(noise[:sensors].mean())
    np.testing.assert_allclose(nn.AOptimalScorer()(*call), unit * (1 / measured.mean(1) - 1))
    np.testing.assert_allclose(nn.EOptimalScorer()(*call), unit * (1 / measured.max(1) - 1))


@pytest.mark.parametrize("scorer", OPTIMAL)
@pytest.mark.parametrize("sensors", [3, 9])
def test_candidates_leave_out_the_mover(scorer, sensors, monkeypatch):
    monkeypatch.setattr(eigenvalue_scorers, "_NUMBERS_PER_BLOCK", 200)
    positions, nodes = torch.arange(sensors), torch.arange(20)
    scores = scorer()(ATOMS, positions, moves(nodes, nodes % sensors))
    expected = torch.stack([scorer()(ATOMS, positions[positions != n % sensors])[n] for n in nodes])
    torch.testing.assert_close(scores, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("scorer", OPTIMAL)
def test_a_padded_batch_gives_each_graphs_own_scores(scorer):
    mask = torch.arange(20) < torch.tensor([[20], [12]])
    atoms = torch.stack([ATOMS, 3 * ATOMS]).masked_fill(~mask[..., None], torch.nan)
    scores = scorer()(atoms, torch.tensor([[0, 1, 2], [7, -1, -1]]), mask=mask)
    torch.testing.assert_close(scores[0], scorer()(ATOMS, torch.arange(3)))
    torch.testing.assert_close(scores[1, :12], scorer()(3 * ATOMS[:12], torch.tensor([7])))
    assert (scores[1, 12:] == -torch.inf).all()


@pytest.mark.parametrize("scorer", SPECTRAL)
def test_repeated_sensors_and_empty_atoms(scorer):
    scores = scorer()(ATOMS, torch.tensor([0, 0, 1]))
    assert scores[:2].max() < 1e-9 and scores[2:].min() > 1e-2
    assert (scorer()(0 * ATOMS, torch.arange(3)) == 0).all()
    assert scorer()(ATOMS * torch.nan, torch.arange(3)).isnan().all()


@pytest.mark.parametrize("scorer", OPTIMAL)
@pytest.mark.parametrize("sensors", [3, 8])
def test_gradients(scorer, sensors):
    def scores(atoms):
        return scorer()(atoms, torch.arange(sensors))[sensors:]

    assert gradcheck(scores, ATOMS[:12].clone().requires_grad_())


@pytest.mark.parametrize("scorer", SPECTRAL)
@pytest.mark.parametrize(
    ("method", "options"), [("paper", {"window": 4}), ("tracker", {"calibration_steps": 0})]
)
def test_move_cost_slows_the_sensors(scorer, method, options):
    graph, travelled = point_graph(), []
    x = waves(graph, 26)
    for cost in 0, 1:
        model = presets.build(method, graph, 6, scorer=scorer(), move_cost=cost, **options)
        travelled.append((model(x[:20], x[20:], positions=list(range(6))).routes >= 0).sum())
    assert travelled[0] > 0 == travelled[1]


@pytest.mark.parametrize("scorer", SPECTRAL)
def test_greedy_selection_by_brute_force(scorer):
    chosen = []
    while len(chosen) < 9:
        free = [node for node in range(20) if node not in chosen]
        chosen.append(max(free, key=lambda node: textbook(scorer, ATOMS.numpy()[[*chosen, node]])))
    belief = Table(ATOMS[:, 0], ATOMS, torch.full((20,), 1e-12, dtype=torch.float64))
    assert nn.GreedySelection(scorer())(belief, nn.VoronoiPlacement(point_graph(20)), 9).tolist() == chosen


def test_random_moves_are_uniform_and_follow_the_seed():
    placement, positions = nn.VoronoiPlacement(point_graph(20)), torch.zeros(4000, 1, dtype=torch.long)

    def draw(seed):
        torch.manual_seed(seed)
        return placement.plan(nn.Belief(torch.zeros(4000, 20)), positions, nn.RandomScorer(), 0, 1, False)[0]

    assert torch.equal(draw(0), draw(0)) and not torch.equal(draw(0), draw(1))
    nodes, counts = draw(0).unique(return_counts=True)
    assert torch.equal(nodes, placement.candidates(positions[0]).nodes)
    np.testing.assert_allclose(counts / 4000, 1 / len(nodes), atol=0.03)


@pytest.mark.parametrize(
    ("atoms", "positions", "mask", "words"),
    [
        (ATOMS[0], [0], None, "atoms must be"),
        (ATOMS.numpy(), [0], None, "a belief or a tensor, got ndarray"),
        (ATOMS, [20], None, "node 20"),
        (ATOMS, [0.5], None, "node indices"),
        (ATOMS, [0], torch.ones(3, dtype=torch.bool), "mask must be"),
    ],
)
def test_bad_input_is_named(atoms, positions, mask, words):
    with pytest.raises(ValueError, match=words):
        nn.SchurScorer()(atoms, torch.tensor(positions), mask=mask)
