import errno
import os
import shutil
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import dsp_torch as dsp
from dsp_torch.cli import main
from dsp_torch.cli.shell import command_line
from dsp_torch.fleet.journal import Journal, locked
from tests.samples import point_graph, waves

GRAPH = point_graph(12)
X = waves(GRAPH, 6)
START = ["start", "field.npz", "--sensors=2", "--history=0"]  # Calibration would take most of the time.
STATE, FORM = Path("runs/live/state.pt"), Path("runs/live/positions-00001.csv")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(autouse=True)
def started(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dsp_torch.fleet.publishing.write_page", lambda *_, **__: None)  # Most of the time.
    np.savez("field.npz", x=X, pos=GRAPH.pos)
    assert main(START) == 0


def step(value=1.0):
    Path("readings.csv").write_text(f"node,reading\n3,{value}\n7,\n")
    return main(["step", "readings.csv"])


def seen():
    model, state = dsp.load(STATE)
    return state.steps, state.positions.tolist(), model.forecast(state, 1).estimate.tolist()


def in_child(action):
    if not (child := os.fork()):
        try:
            torch.set_num_threads(1)
            os._exit(action())
        finally:
            os._exit(99)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def step_with_fault(number, fault):
    """A step that meets `fault` at that sync or rename. Its status is 50 if it has fewer."""
    calls = count()

    def faulty(real):
        return lambda *given: fault() if next(calls) == number else real(*given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", faulty(os.fsync))
        patch.setattr(Path, "replace", faulty(Path.replace))
        status = step()
    return status if next(calls) > number else 50


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("killed", "journal"),
    [(False, True), pytest.param(True, True, marks=forks), pytest.param(True, False, marks=forks)],
)
def test_a_step_is_whole_or_absent_whichever_write_fails(killed, journal):
    if not journal:
        shutil.rmtree(Journal(STATE).folder)
    shutil.copytree("runs", "clean")
    before, _, after, outcomes = seen(), step(), seen(), set()
    for number in count():
        shutil.rmtree("runs")
        shutil.copytree("clean", "runs")
        if killed:
            status = in_child(lambda n=number: step_with_fault(n, lambda: os._exit(9)))
        else:
            status = step_with_fault(number, full_disk)
        if status == 50:
            break
        now = seen()
        assert now in {0: [after], 2: [before], 9: [before, after]}[status]
        outcomes.add(now[0])
        if journal:
            STATE.unlink()
        assert main(["rebuild"]) == 0 and seen() == now
        assert (now == after or step() == 0) and seen() == after
        assert main(["undo"]) == 0 and seen() == before
    assert outcomes == {0, 1}


def test_undo_and_rebuild_only_append():
    states = [seen()]
    for value in (1, 2, 3):
        assert step(value) == 0
        states.append(seen())
    written = Journal(STATE).file.read_bytes()
    assert main(["undo", "--steps=4"]) == 2 and seen() == states[3]
    assert main(["undo", "--steps=2"]) == 0 and seen() == states[1]
    assert step(2) == 0
    STATE.write_bytes(b"damaged")
    assert main(["rebuild"]) == 0 and seen() == states[2]
    assert Journal(STATE).file.read_bytes().startswith(written)


def test_a_state_stepped_from_python_is_not_lost():
    model, state = dsp.load(STATE)
    dsp.save(STATE, model, model.step(state, [1, 2])[1])
    before = seen()
    assert [main(["undo"]), main(["rebuild"]), step(), main(["undo"])] == [2, 2, 0, 0]
    assert seen() == before


def test_a_second_writer_is_refused(monkeypatch, capsys):
    monkeypatch.setattr("dsp_torch.fleet.journal._WAIT_SECONDS", 0.05)
    with locked(STATE):
        assert step() == 2 == main([*START, "--overwrite"])
    assert "another dsp-torch command" in capsys.readouterr().err and step() == 0


@forks
@pytest.mark.parametrize("buffering", [1, -1])
@pytest.mark.parametrize(("value", "status", "steps"), [(1, 0, 1), ("warm", 2, 0)])
def test_a_closed_pipe_does_not_change_the_status(buffering, value, status, steps):
    def piped():
        reader, writer = os.pipe()
        os.close(reader)
        sys.stdout = sys.stderr = os.fdopen(writer, "w", buffering)
        result = step(value)
        sys.stdout.flush()
        return result

    assert in_child(piped) == status and seen()[0] == steps


@pytest.mark.parametrize("separator", [",", ";"])
def test_typed_readings_are_kept(separator, capsys):
    pd.read_csv(FORM).assign(reading=[1.5, None]).to_csv(FORM, index=False, sep=separator)
    typed = FORM.read_bytes()
    assert main([*START, "--overwrite"]) == 0
    assert main([*START, "--state=other.pt", "--sensors=3"]) == 0
    assert FORM.read_bytes() == typed and "positions-00001-2.csv --state other" in capsys.readouterr().out


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("history", [1, 6])
def test_readings_from_within_a_netcdf_history_are_refused(calendar, history):
    time = ("time", np.arange(6), {"units": "days since 2025-02-26", "calendar": calendar})
    places = {"lat": [1.0, 2, 3], "lon": [1.0, 2, 3, 4]}
    xr.Dataset({"t": (("time", *places), X.reshape(6, 3, 4))}, {"time": time, **places}).to_netcdf("t.nc")
    assert (
        main(["start", "t.nc", "--sensors=2", "--method=paper", "--overwrite", f"--history={history}"]) == 0
    )
    for day, status in (("2025-02-26", 2), ("2025-03-05", 0)):
        pd.read_csv(FORM).assign(reading=1, time=day).to_csv("readings.csv", index=False)
        assert main(["step", "readings.csv"]) == status


def test_one_sensor_takes_a_scalar():
    model = dsp.presets.tracker(GRAPH, 1, calibration_steps=0)
    state = model.start(X[:5])
    assert model.step(state, X[-1, state.positions])[0].equal(
        model.step(state, X[-1, state.positions.tolist()])[0]
    )


def test_commands_are_quoted_for_cmd_on_windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = command_line(["step", r"my runs\a.csv", r"R&D\s.pt", r"runs\s.pt"])
    assert line == r'step "my runs\a.csv" "R&D\s.pt" runs\s.pt'
