import numpy as np
import pytest

import dsp_torch as dsp
from dsp_torch.cli.prepare import resolve
from dsp_torch.cli.settings import Settings
from dsp_torch.data import SIMULATIONS, read_field, simulate

each_simulation = pytest.mark.parametrize("name", SIMULATIONS)


@each_simulation
def test_a_seed_fixes_the_field_and_a_longer_run_begins_with_the_shorter(name):
    short, long, other = (simulate(name, 200, steps, seed) for steps, seed in [(40, 3), (90, 3), (40, 4)])
    assert (short.x.shape, short.x.dtype, short.name) == ((40, 200), np.float32, name)
    np.testing.assert_array_equal(short.x, long.x[:40])
    assert not np.array_equal(short.x, other.x)


@each_simulation
def test_events_are_sparse_smooth_and_as_dense_on_a_large_graph_from_its_first_step(name):
    small, large = simulate(name, 256, 1500), simulate(name, 10_000, 2)
    covered = (small.x > 0.1).mean()
    assert 0.05 < covered < 0.35
    assert (large.x[0] > 0.1).mean() == pytest.approx(covered, rel=0.4)
    source, target = small.graph.edge_index.numpy()
    assert np.corrcoef(small.x[:, source].ravel(), small.x[:, target].ravel())[0, 1] > 0.5
    lag_1, lag_100 = (np.corrcoef(small.x[k:].ravel(), small.x[:-k].ravel())[0, 1] for k in (1, 100))
    assert lag_1 > 0.8 and abs(lag_100) < 0.15


@each_simulation
@pytest.mark.parametrize("nodes", [1, 5])
def test_a_tiny_graph_works(name, nodes):
    assert np.isfinite(simulate(name, nodes, 3).x).all()


def test_read_field_gives_other_events_on_the_same_graph():
    read, trained_on = read_field("slicks", num_nodes=100, seed=2), simulate("slicks", 100, 2500, seed=2)
    np.testing.assert_array_equal(read.graph.pos, trained_on.graph.pos)
    assert abs(np.corrcoef(read.x.ravel(), trained_on.x.ravel())[0, 1]) < 0.2


def test_the_commands_have_defaults_for_a_simulation():
    settings = resolve(Settings("fronts"))
    assert (settings.data, settings.sensors, settings.history) == ("fronts", 8, 2000)


def test_a_file_of_the_same_name_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plumes").write_text("time,a,b\n0,1,2\n1,3,4\n")
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    assert read_field("plumes", edges="edges.csv").x.tolist() == [[1, 2], [3, 4]]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="one of plumes, fronts, slicks"):
        dsp.data.simulate("smoke")
    with pytest.raises(ValueError, match="steps"):
        simulate("plumes", steps=0)
    with pytest.raises(ValueError, match="every does not apply"):
        read_field("plumes", every="1h")
