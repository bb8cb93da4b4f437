import numpy as np
import pytest

from dsp_torch.cli import main

X = np.random.default_rng(0).normal(size=(30, 8, 2))


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["benchmark", "--tasks", "f.npz", "--methods", "interpolation", "--seeds", "1", "--out", "out"]


def test_several_variables_are_refused_until_one_is_chosen(command, capsys):
    np.savez("f.npz", x=X, pos=X[0], variables=["no2", "pm25"])
    assert main(command) == 2
    assert "has 'no2', 'pm25'; choose one" in capsys.readouterr().err
    np.savez("f.npz", x=X[..., 0], pos=X[0])
    assert main(command) == 0


def test_changing_covariates_are_refused_by_name(command, capsys):
    np.savez("f.npz", x=X[..., 0], pos=X[0], covariates=X[..., 1:], covariate_names=["wind"])
    assert main(command) == 2
    assert "change in time ('wind')" in capsys.readouterr().err
