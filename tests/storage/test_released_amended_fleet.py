"""A fleet's folder of format 3, with bases, a shift and an amendment, goes on working.

The van and the bus sent two files. Then the street from g to h was closed, and the tram replaced the bus.
Of three more files, the second was undone. `fleet-3.npz` holds what that release computed: the estimate
`now`, the one after three commands are `undone`, and the results after `fleet-3-readings.csv`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dsp_torch as dsp

FIXTURES = Path(__file__).parent / "fixtures"
RECORDED = np.load(FIXTURES / "fleet-3.npz")
READINGS = FIXTURES / "fleet-3-readings.csv"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "fleet-3", tmp_path / "live")


def assert_recorded(values, name):
    np.testing.assert_allclose(values, RECORDED[name], atol=1e-4)


def assert_amended(status):
    assert status.vehicles == {0: "van", 1: "tram"} and len(status.model.placement.closed) == 1


def test_it_opens_and_plans_the_rest_of_its_shift(folder):
    fleet = dsp.Fleet.open(folder)
    _, state = fleet.load()
    assert (state.steps, state.time) == (4, "2026-01-02T11:00:00")
    assert_recorded(state.estimate, "now")
    assert_recorded(state.positions, "now_positions")
    schedule = fleet.plan()
    assert schedule.time.tolist() == [f"2026-01-02T{hour}:00:00" for hour in range(12, 18)]
    assert [route[route >= 0][-1] for route in schedule.routes[-1]] == [0, 1]  # The bases.


def test_it_steps_as_the_release_would_and_can_go_back(folder):
    fleet = dsp.Fleet.open(folder)
    status = fleet.step(READINGS)
    assert_amended(status)
    for name in ("estimate", "std", "positions"):
        assert_recorded(getattr(status.state, name), name)
    assert_recorded(fleet.undo().state.estimate, "now")


def test_its_old_steps_and_its_amendment_can_be_undone(folder):
    status = dsp.Fleet.open(folder).undo(3)
    assert status.state.steps == 2
    assert status.vehicles == {0: "van", 1: "bus"} and not status.model.placement.closed
    assert_recorded(status.state.estimate, "undone")


@pytest.mark.parametrize("lost", ["state.pt", "*.journal/snapshot-*"])
def test_a_lost_state_is_rebuilt_from_its_old_steps(folder, lost):
    for path in {folder / "state.pt", *folder.glob(lost)}:
        path.unlink()
    status = dsp.Fleet.open(folder).rebuild()
    assert status.state.steps == 4
    assert_amended(status)
    assert_recorded(status.state.estimate, "now")
    assert_recorded(dsp.Fleet.open(folder).step(READINGS).state.estimate, "estimate")
