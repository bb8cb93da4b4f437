import numpy as np
import pytest
import torch

from dsp_torch.data import simulate
from dsp_torch.training import FieldDataModule


@pytest.fixture
def clock(tmp_path):
    """A file of 12 snapshots whose values are their own index."""
    path = tmp_path / "clock.npz"
    np.savez(path, x=np.arange(12.0)[:, None] + np.zeros(9), pos=np.random.default_rng(0).random((9, 2)))
    return str(path)


def ready(source, **options):
    data = FieldDataModule(source, **options)
    data.setup()
    return data


def test_periods_follow_each_other_and_histories_hold_only_the_past(clock):
    data = ready(
        clock,
        history=2,
        train_steps=4,
        val_steps=2,
        test_steps=3,
        episode_steps=3,
        episode_stride=1,
        num_nodes=5,
    )

    def times(episode):
        return [part[0, :, 0].tolist() for part in episode[:3]]

    assert sorted(map(times, data.train_dataloader())) == [
        [[0, 1], [2, 3, 4], [2, 3, 4]],
        [[0, 1, 2], [3, 4, 5], [3, 4, 5]],
    ]
    (val,), (test,) = data.val_dataloader(), data.test_dataloader()
    assert times(val) == [list(range(6)), [6, 7], [6, 7]]
    assert times(test) == [list(range(8)), [8, 9, 10], [8, 9, 10]]
    assert data.graph.num_nodes == 5


def test_noise_has_the_stated_deviation_differs_by_run_and_spares_the_truth(clock):
    (batch,) = ready(clock, history=2, add_noise=0.5, runs=50).test_dataloader()
    assert (batch.truth == torch.arange(2, 12)[:, None]).all()
    assert (batch.field - batch.truth).std(0).mean() == pytest.approx(0.5, rel=0.05)
    assert batch.history.std(0).mean() == pytest.approx(0.5, rel=0.1)


def test_synthetic_runs_come_in_batches():
    data = ready("piecewise-constant", num_nodes=30, runs=5, batch_size=3)
    assert [batch.field.shape for batch in data.test_dataloader()] == [(3, 20, 30), (2, 20, 30)]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"history": 12}, "12 snapshots"), ({"region": [0, 1, 0, 1]}, "region"), ({"runs": 0}, "runs")],
)
def test_errors_name_the_cause(clock, options, message):
    with pytest.raises(ValueError, match=message):
        ready(clock, **options)


def test_a_table_is_read_with_its_edges_and_reported_once(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("time,b,a,c\n" + "".join(f"{t},1,2,-9\n{t + 1},1,2,3\n" for t in (0, 2)))
    (tmp_path / "edges.csv").write_text("source,target\na,b\na,c\n")
    options = {"edges": str(tmp_path / "edges.csv"), "read_options": {"missing": [-9]}}
    data = ready(str(tmp_path / "x.csv"), history=2, **options)
    data.setup("test")
    assert data.graph.adjacency.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert capsys.readouterr().out.count("4 snapshots, 3 nodes, 2 edges, 2 gaps") == 1


def test_options_that_would_be_ignored_are_refused(clock):
    with pytest.raises(ValueError, match="nodes is for reading a file"):
        ready("bandlimited", nodes="nodes.csv")
    with pytest.raises(ValueError, match="got 'decimals'"):
        ready(clock, read_options={"decimals": ","})


def test_a_simulated_field_is_the_source_of_the_first_run():
    data = FieldDataModule("slicks", history=8, test_steps=4, num_nodes=60, seed=3, runs=2, add_noise=0.1)
    data.setup()
    (episode,) = data.test_dataloader()
    np.testing.assert_array_equal(episode.truth[0], simulate("slicks", 60, 12, seed=3).x[8:])
    assert not episode.truth[0].equal(episode.truth[1])
    assert float((episode.field - episode.truth).std()) == pytest.approx(0.1, rel=0.15)
