import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from dsp_torch import Graph, Result, nn
from dsp_torch.data import Field, as_field, read_field, to_pandas, to_xarray

DATES = np.array(["2024-01-01", "2024-01-02", "2024-01-03"])
FIELD = Field(np.arange(9.0).reshape(3, 3), Graph([[0], [1]], node_id=["c", "a", "b"]), DATES, units="K")


def perfect(field, runs=(), std=True):
    """A run over the last two snapshots that makes no error. Its one sensor visits nodes 2, 0 and 1."""
    estimate = torch.tensor(field.x[-2:], requires_grad=True).expand(*runs, -1, -1)
    positions = torch.tensor([[2], [0], [1]]).expand(*runs, -1, -1)
    return Result(estimate, estimate / 10 if std else None, positions, state=None)


def test_frames_carry_the_last_times_and_the_ids():
    frames = to_pandas(perfect(FIELD), FIELD)
    assert frames.estimate.loc[pd.Timestamp("2024-01-03"), "a"] == 7
    assert frames.std.loc["2024-01-02", "b"] == 0.5
    assert frames.positions[0].to_dict() == {pd.Timestamp("2024-01-02"): "b", pd.Timestamp("2024-01-03"): "c"}
    assert frames.next_positions.loc[0, 0] == "a"


def test_a_batch_gets_runs_and_a_missing_std_stays_missing():
    result = perfect(FIELD, runs=[2], std=False)
    frames, dataset = to_pandas(result, FIELD), to_xarray(result, FIELD)
    assert frames.estimate.loc[1, "a"].tolist() == [4, 7]
    assert dataset.estimate.sel(run=1, node="a").values.tolist() == [4, 7]
    assert dataset.next_positions.values.tolist() == [["a"], ["a"]]
    assert frames.std is None
    assert "std" not in dataset


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("num_nodes", [None, 5])
def test_a_grid_comes_back_as_it_was_given(tmp_path, from_file, num_nodes):
    coords = {"lon": [0, 10, 340, 350], "time": pd.to_datetime(DATES), "lat": [30, 20, 10]}
    sst = xr.DataArray(np.arange(36.0).reshape(4, 3, 3), coords, name="sst", attrs={"units": "K"})
    sst[1, :, 2] = np.nan
    sst.to_netcdf(tmp_path / "sst.nc")
    field = (
        read_field(tmp_path / "sst.nc", num_nodes=num_nodes)
        if from_file
        else as_field(sst, num_nodes=num_nodes)
    )
    to_xarray(perfect(field), field).to_netcdf(tmp_path / "result.nc")
    estimate = xr.load_dataset(tmp_path / "result.nc").estimate
    assert (estimate.count(), estimate.units) == (2 * (num_nodes or 11), "K")
    xr.testing.assert_equal(estimate, sst[:, 1:].transpose("time", ...).where(estimate.notnull()))


def test_a_result_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="one dimension of runs"):
        to_xarray(perfect(FIELD, runs=[2, 2]), FIELD)
    with pytest.raises(ValueError, match="not from this field"):
        to_pandas(perfect(FIELD), Field(FIELD.x[:1], FIELD.graph))


@pytest.mark.parametrize("variables", [(), (2,)])
def test_a_reconstruction_is_labelled_with_its_samples(variables):
    x = torch.randn(5, 4, *variables, generator=torch.Generator().manual_seed(0))
    field = Field(x.numpy(), Graph([[0, 1, 2], [1, 2, 3]], node_id=list("abcd")))
    result = nn.Reconstruction(x, x.abs(), x > 1, torch.ones(()), samples=torch.stack([x, 2 * x, 3 * x]))
    labelled = to_xarray(result, field)
    assert labelled["samples"].isel(sample=1).equals(2 * labelled["estimate"])
    assert np.array_equal(labelled["suspect"].sel(node="b"), x[:, 1] > 1)
    assert to_pandas(result, field).suspect.to_numpy().sum() == (x > 1).sum()
