"""A running fleet's folder, as a release's command line left it, goes on working.

The fleet started from 16 readings, and took five files, of which the fourth was undone. It refitted during
the third. `fleet-2.npz` holds what that release computed: the estimate `now`, the one after two more files
are `undone`, and the results after `fleet-2-readings.csv`, during which it refits again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dsp_torch as dsp
from dsp_torch.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
RECORDED = np.load(FIXTURES / "fleet-2.npz")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "fleet-2", tmp_path / "live")


def after(folder, *command):
    assert not main([*map(str, command), "--out", str(folder)])
    return dsp.load(folder / "state.pt")[1]


def assert_recorded(values, name):
    np.testing.assert_allclose(values, RECORDED[name], atol=1e-4)


def test_it_opens(folder):
    _, state = dsp.load(folder / "state.pt")
    assert (state.steps, state.time) == (6, "2026-01-01T13:00:00")
    np.testing.assert_array_equal(state.belief.estimate, RECORDED["now"])


def test_it_steps_and_refits_as_the_release_would_and_can_go_back(folder):
    state = after(folder, "step", FIXTURES / "fleet-2-readings.csv")
    assert_recorded(state.belief.estimate, "estimate")
    assert_recorded(state.std, "std")
    assert state.positions.tolist() == RECORDED["positions"].tolist()
    assert_recorded(after(folder, "undo").belief.estimate, "now")


def test_its_old_steps_can_be_undone(folder):
    state = after(folder, "undo", "--steps", 2)
    assert state.steps == 3
    assert_recorded(state.belief.estimate, "undone")


def test_a_lost_state_is_rebuilt_from_its_old_steps(folder):
    (folder / "state.pt").unlink()
    state = after(folder, "rebuild")
    assert state.steps == 6
    assert_recorded(state.belief.estimate, "now")
    assert_recorded(after(folder, "step", FIXTURES / "fleet-2-readings.csv").belief.estimate, "estimate")
