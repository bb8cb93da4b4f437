import numpy as np
import pandas as pd
import pytest

from dsp_torch import Graph
from dsp_torch.data import Field, read_field
from dsp_torch.data.checks.fills import with_gaps
from dsp_torch.data.field import NO_EDGES
from dsp_torch.data.pipeline.binning import on_steps_of
from dsp_torch.data.times.steps import parse_every

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def field(x, time=None):
    x = np.array(x, float).reshape(len(x), -1)
    return Field(x, Graph(NO_EDGES, node_id=np.arange(x.shape[1])), time, "test")


def dates(text):
    return np.array(text.split(), "datetime64")


@pytest.mark.parametrize(
    ("time", "absent", "step"),
    [
        (dates("2024-01-01 2024-01-02 2024-01-04 2024-01-05"), "2024-01-03", "1D"),
        (dates("2023-12-01 2024-01-01 2024-03-01 2024-04-01"), "2024-02-01", "1month"),
        (dates("2023-12-31 2024-01-31 2024-03-31 2024-04-30"), "2024-02-29", "1month"),
        (dates("2019-07-01 2020-07-01 2022-07-01 2023-07-01"), "2021-07-01", "12month"),
        (dates("2024-01 2024-02 2024-04 2024-05"), "2024-03", "1month"),
        (np.array([10, 20, 40, 50]), "30", "10"),
    ],
)
def test_an_absent_step_becomes_a_gap(time, absent, step):
    result = on_steps_of(field([1, 2, 3, 4], time))
    np.testing.assert_array_equal(result.x[:, 0], [1, 2, NAN, 3, 4])
    np.testing.assert_array_equal(np.delete(result.time, 2), time)
    assert str(result.time[2]) == absent
    assert f"steps of {step}, with gaps for 1 absent step" in result.summary


@pytest.mark.parametrize(
    "time",
    [
        dates("2024-01-16T12 2024-02-15T00 2024-03-16T12 2024-04-16T00"),
        dates("2024-01-01T00:00:02 2024-01-01T00:59:58 2024-01-01T02:00:01 2024-01-01T03:00:00"),
        np.array([202311, 202312, 202401, 202402]),
        np.array([22, 23, 0, 1]),
    ],
)
def test_even_times_stay_as_they_are(time):
    np.testing.assert_array_equal(on_steps_of(field([1, 2, 3, 4], time)).time, time)


def test_uneven_times_are_reported():
    with pytest.warns(UserWarning, match="uneven.*--every"):
        result = on_steps_of(field([1, 2, 3], dates("2024-01-01 2024-01-03 2024-01-08")))
    assert len(result.x) == 3
    assert "uneven times, 2D to 5D apart" in result.summary


def test_stations_whose_clocks_differ_are_not_spread_over_tiny_steps():
    time = dates("2024-01-01T00:00 2024-01-01T00:01 2024-01-01T01:00 2024-01-01T01:01")
    staggered = field([[1, NAN], [NAN, 2], [3, NAN], [NAN, 4]], time)
    with pytest.warns(UserWarning, match="--every"):
        assert len(on_steps_of(staggered).x) == 4
    assert on_steps_of(staggered, parse_every("1h")).x.tolist() == [[1, 2], [3, 4]]


def test_a_repeated_date_must_agree_or_be_averaged():
    time = dates("2024-01-02 2024-01-01 2024-01-02")
    assert on_steps_of(field([2, 1, 2], time)).x.tolist() == [[1], [2]]
    assert on_steps_of(field([2, 1, 4], time), parse_every("1D")).x.tolist() == [[1], [3]]
    with pytest.raises(ValueError, match=r"two values at time 2024-01-02.*--every"):
        on_steps_of(field([2, 1, 4], time))


@pytest.mark.parametrize("fill", [99, 999, 9999.9, -99, -9999, np.float32(-99.9), 32767, 1e36])
def test_a_fill_value_is_a_gap_and_the_source_is_untouched(fill):
    source = field([5, fill, 6])
    with pytest.warns(UserWarning, match="1 fill value"):
        np.testing.assert_array_equal(on_steps_of(source).x[:, 0], [5, NAN, 6])
    assert source.x[1, 0] == fill


@pytest.mark.parametrize("x", [[980, 999, 990], [-980, -999, -970], [10, 99, 30], [99, 99.9, 99]])
def test_a_code_near_the_other_values_is_a_measurement(x):
    assert on_steps_of(field(x)).x[:, 0].tolist() == x


def test_markers_and_fills_are_gone_before_averaging(tmp_path):
    assert on_steps_of(
        with_gaps(field([4, -1, 6], np.arange(3)), ["-1", "n/a"], ""), parse_every(3)
    ).x.tolist() == [[5]]
    rows = {
        "time": "2024-01-01",
        "node": list("aabb"),
        "lat": [1, 1, 2, 2],
        "lon": 3,
        "value": [4, 999, 5, 7],
    }
    pd.DataFrame(rows).to_csv(tmp_path / "long.csv", index=False)
    with pytest.warns(UserWarning, match="fill value"):
        assert read_field(tmp_path / "long.csv", every="1D").x.tolist() == [[4, 6]]
