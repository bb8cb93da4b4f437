import numpy as np
import pytest

from dsp_torch.benchmark import load_task
from dsp_torch.data import read_field


def test_a_seed_draws_the_stated_noise_on_the_same_field():
    first, again, other = (load_task("pacific-sst", seed) for seed in (0, 0, 1))
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)
    assert np.array_equal(other.truth, read_field("pacific-sst").x)
    assert np.std(first.x - first.truth) == pytest.approx(first.noise_std, rel=0.02)
    assert first.noise_std == pytest.approx(0.1 * first.truth[:24].std(0).mean(), rel=1e-4)


def test_a_case_file_is_taken_as_it_is(case):
    task, file = load_task(case, seed=3, hops=2), np.load(case)
    assert np.array_equal(task.x, file["x"]) and np.array_equal(task.truth, file["truth"])
    assert (task.name, task.validation_start, task.test_start, task.sensors) == ("wave", 24, 30, 3)
    assert (task.hops, task.noise_std) == (2, 0.05)


def test_a_long_history_is_cut_for_calibration():
    task = load_task("slicks", history=2600, num_nodes=20)
    assert (task.validation_start, len(task.x)) == (2100, 3100)
    assert np.array_equal(task.history, task.x[600:2600])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plume", {}, "the tasks are"),
        ("pacific-sst", {"history": 54}, "nothing to test"),
        ("pacific-sst", {"sensors": 400}, "too few"),
        ("bandlimited", {"hops": -1}, "hops must"),
        ("bandlimited", {"edges": "e.csv"}, "not a file"),
    ],
)
def test_bad_input_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        load_task(name, **options)
