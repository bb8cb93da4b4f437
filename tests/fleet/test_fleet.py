"""A fleet of two vans on a street grid, through its Python interface."""

import json
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dsp_torch as dsp
from dsp_torch.cli import main
from dsp_torch.fleet import replay
from dsp_torch.fleet.journal import Journal
from dsp_torch.fleet.shift import Shift

pytestmark = pytest.mark.filterwarnings(
    "ignore:sensor . cannot get"
)  # The vans of these logs roam at random.
GRID = nx.grid_2d_graph(4, 4)
POS = np.array(list(GRID)) / 500 + [10, 50]
GRAPH = dsp.Graph(
    dsp.Graph.from_networkx(GRID).edge_index, pos=POS, geographic=True, node_id=[f"n{i}{j}" for i, j in GRID]
)


def day(number, vans=("a", "b"), hours=range(8, 12)):
    """Four readings an hour from each van, at random nodes."""
    rng = np.random.default_rng([number, len(vans)])
    minutes = [60 * hour + minute for hour in hours for minute in (5, 20, 35, 50)]
    rows = pd.MultiIndex.from_product([minutes, list(vans)], names=["minute", "vehicle"]).to_frame(
        index=False
    )
    node, time = (
        rng.integers(16, size=len(rows)),
        pd.Timestamp(2025, 3, number) + pd.to_timedelta(rows.pop("minute"), "min"),
    )
    value = (
        30 + 500 * (POS[node, 0] - 10) + np.sin(time.dt.hour + number) + rng.normal(0, 0.2, len(rows))
    ).round(2)
    return rows.assign(time=time, lon=POS[node, 0], lat=POS[node, 1], no2=value)


def started(folder, shift=None, history=None, reading=(), **options):
    history = pd.concat([day(1), day(2)]) if history is None else history
    field = dsp.data.as_field(history, GRAPH, every="1h", **dict(reading))
    options = {"hops": 2, "read_en_route": True, "bases": [0, 0], "return_every": 4} | options
    return dsp.Fleet.start(
        folder, dsp.presets.tracker(field.graph, 2, calibration_steps=0, **options), field, shift=shift
    )


def estimate(fleet):
    state = fleet.load()[1]
    return np.stack([state.estimate, state.std])


def legs(routes):
    return {
        frozenset(leg)
        for route in routes.reshape(-1, routes.shape[-1])
        for leg in pairwise(route[route >= 0].tolist())
    }


@pytest.fixture(autouse=True)
def without_pages(monkeypatch):
    monkeypatch.setattr("dsp_torch.fleet.publishing.write_page", lambda *_, **__: None)  # Most of the time.


@pytest.fixture
def fleet(tmp_path):
    return started(tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_is_that_of_one_file_however_the_readings_are_cut_shuffled_and_repeated(seed, tmp_path):
    rows, rng = pd.concat([day(3, "abc"), day(4, "abc")], ignore_index=True), np.random.default_rng(seed)
    whole, pieces = started(tmp_path / "whole"), started(tmp_path / "pieces")
    whole.step(rows)
    cuts = [rng.integers(4, size=len(rows)), rows["vehicle"].map(ord), (rows.index + rng.integers(9)) // 23][
        seed
    ]
    parts = [part for _, part in rows.groupby(np.array(cuts))]
    for index in rng.permutation(len(parts)):
        pieces.step(parts[index].sample(frac=1, random_state=seed), rows.sample(5, random_state=seed))
    np.testing.assert_allclose(estimate(pieces), estimate(whole), rtol=1e-5)
    assert pieces.load()[1].steps == 8
    with pytest.raises(ValueError, match="all these readings have been taken in"):
        pieces.step(rows)


def test_a_fleet_with_no_history_takes_an_earlier_file_later(tmp_path):
    field = dsp.data.as_field(day(1), GRAPH, every="1h")
    fleets = [
        dsp.Fleet.start(tmp_path / name, dsp.presets.tracker(GRAPH, 2, calibration_steps=0), field, history=0)
        for name in "ab"
    ]
    fleets[0].step(day(3))
    for part in day(3)[16:], day(3)[:16]:
        fleets[1].step(part)
    np.testing.assert_allclose(*map(estimate, fleets), rtol=1e-5)


def test_a_lone_wild_date_is_dropped_and_another_variable_is_refused(fleet):
    rows = day(3)
    rows.loc[7, "time"] = pd.Timestamp(2025, 7, 3, 9)
    status = fleet.step(rows)
    assert (status.state.time, status.readings) == ("2025-03-03T11:00:00", 31)
    assert "dropped 1 row dated far from the rest" in status.notes[0]
    with pytest.raises(ValueError, match="holds 'pm25', but the fleet was started on 'no2'"):
        fleet.step(day(4).rename(columns={"no2": "pm25"}))
    assert fleet.step(day(4).assign(pm25=1.5)).state.estimate.mean() > 25


def test_a_silent_van_stays_put_and_a_new_one_is_named_and_can_take_over(fleet):
    first = fleet.step(day(3))
    status = fleet.step(day(4, ("a", "c")))
    sensor = {name: number for number, name in first.vehicles.items()}["b"]
    assert status.routes[sensor, 0] == first.routes[sensor, 0]
    assert 'amend --replace "b" "c"' in status.notes[-1]
    assert fleet.amend(replace=[("b", "c")]).vehicles[sensor] == "c"


@pytest.mark.parametrize("number", [3, 4, 5])
def test_a_log_without_names_that_leaves_the_routes_displaces_no_sensor(number, tmp_path):
    fleet = started(tmp_path, bases=None, return_every=None)
    for hour in 8, 9, 10:
        sent = fleet.load()[1].positions.tolist()
        status = fleet.step(day(number, "abc", [hour]).drop(columns="vehicle"))
        assert status.routes[:, 0].tolist() == sent


def test_a_place_that_is_no_node_is_answered_with_the_nearest(fleet):
    with pytest.raises(ValueError, match="the nearest is 'n13'"):
        fleet.amend(add=[("c", "50.0059N 10.0021E")])


def test_a_blank_form_and_an_amendment_say_what_they_did_and_how_to_go_back(fleet, capsys):
    def printed(*words):
        assert not main([*map(str, words), "--state", str(fleet.path)])
        return "".join(capsys.readouterr())

    assert "blank, yet the step counts. To take it back, run: dsp-torch undo" in printed(
        "step", next(fleet.out.glob("positions-*.csv"))
    )
    assert "Closed the street between n11 and n12.\nRetired 1." in printed(
        "amend", "--close", "n11", "n12", "--retire", 1
    )
    assert "Took back the amendments" in printed("undo")


def test_vans_stay_at_the_depot_while_only_a_station_reports(tmp_path):
    fleet = started(tmp_path, fixed=[15], bases=[15, 0])
    status = fleet.step(day(3, ["station"], range(7)).assign(lon=POS[15, 0], lat=POS[15, 1]))
    assert status.routes[:, 0].tolist() == [15, 0]
    assert [route[route >= 0][-1] == 0 for route in fleet.plan(4).routes[:, 1]] == [False, False, False, True]


def test_a_plan_is_for_the_next_shift_and_ends_at_home_by_the_clock(tmp_path):
    fleet = started(tmp_path, "08:00-12:00")
    plan = fleet.plan()
    assert plan.time.tolist() == [f"2025-03-03T{hour:02}:00:00" for hour in range(8, 12)]
    fleet.step(day(3, hours=[9]).assign(lon=POS[1, 0], lat=POS[1, 1]))  # The first hour was missed.
    plan = fleet.plan(6)
    assert [time[8:13] for time in plan.time] == ["03T10", "03T11", "04T08", "04T09", "04T10", "04T11"]
    ends = np.take_along_axis(plan.routes, (plan.routes >= 0).sum(-1, keepdims=True) - 1, -1)[..., 0]
    assert plan.routes[0, :, 0].tolist() == [1, 1]
    assert ends[[1, 5]].tolist() == [[0, 0]] * 2
    assert ends[2:5].any(0).all()
    np.testing.assert_array_equal(plan.routes[1:, :, 0], ends[:-1])


@pytest.mark.parametrize(
    ("hours", "time", "expected"),
    [
        ("08:00-18:00", "16", (1, 9)),
        ("08:00-18:00", "17", (15, 0)),
        ("22:00-06:00", "23", (1, 2)),
        ("08:00-18:00+01:00", "05", (2, 0)),
    ],
)
def test_the_next_step_on_duty(hours, time, expected):
    assert Shift.parse(hours).next_duty(f"2025-03-03T{time}:00:00", 3600) == expected


def test_amendments_change_the_routes_and_keep_what_was_learned(fleet):
    fleet.step(day(3).assign(lon=POS[0, 0], lat=POS[0, 1]))
    learned, street = estimate(fleet), min(legs(fleet.plan(4).routes), key=sorted)
    names = GRAPH.node_id[sorted(street)].tolist()
    fleet.amend(close=[names])
    assert street not in legs(fleet.plan(8).routes)
    assert fleet.amend(add=[("c", "n33")]).routes[:, 0].tolist() == [0, 0, 15]
    assert sorted(fleet.amend(retire=["a"]).vehicles.values()) == ["b", "c"]
    np.testing.assert_array_equal(estimate(fleet), learned)
    late = fleet.step(day(3, "z", [8]))
    assert (late.model.placement.closed, late.model.placement.bases) == ([sorted(street)], [0, 15])
    assert fleet.amend(reopen=names).model.placement.closed == []
    assert fleet.undo(4).model.placement.bases == [0, 0]
    for change, cause in (
        ({"close": [("n00", "n33")]}, "n33"),
        ({"retire": "x"}, "no steered vehicle"),
        ({"add": ("a", "n00")}, "needs a name"),
    ):
        with pytest.raises(ValueError, match=cause):
            fleet.amend(**change)


def test_going_back_replays_few_steps_and_gives_the_routes_that_were_issued(fleet, monkeypatch):
    issued = fleet.step(pd.concat([day(number, "a", range(24))[::4] for number in range(3, 7)])).routes
    before, taken, real = estimate(fleet), [], replay._taken
    monkeypatch.setattr(replay, "_taken", lambda *given: taken.append(1) or real(*given))
    fleet.step(day(6, "b", [12]))
    assert 12 <= len(taken) <= 24
    np.testing.assert_array_equal(fleet.undo().routes, issued)
    np.testing.assert_array_equal(estimate(fleet), before)
    assert len(taken) <= 25
    assert len(list(Journal(fleet.path).folder.glob("snapshot-*"))) < 20


def test_a_changed_or_lost_line_is_noticed_and_the_sound_state_is_kept(fleet):
    for number in 3, 4, 5:
        fleet.step(day(number))
    file, before = Journal(fleet.path).file, estimate(fleet)
    lines = file.read_bytes().splitlines(True)
    state = fleet.path.read_bytes()
    for damaged in lines[1].replace(b'"value": [3', b'"value": [4'), b"":
        file.write_bytes(b"".join([lines[0], damaged, *lines[2:]]))
        fleet.path.write_bytes(state)
        assert "damaged or missing" in fleet.rebuild().notes[0]
        fleet.step(day(6))
        fleet.undo()
        np.testing.assert_array_equal(estimate(fleet), before)


def test_a_replay_that_differs_from_the_record_is_reported(fleet):
    fleet.step(day(3))
    journal = Journal(fleet.path)
    snapshot = journal.folder / json.loads(journal.file.read_text().splitlines()[-1])["snapshots"][-1][1]
    model, state = dsp.load(snapshot)
    dsp.save(snapshot, model, model.step(state, [33.0] * 16, nodes=range(16))[1])
    fleet.path.unlink()
    assert "does not give the estimate" in fleet.rebuild().notes[0]


def test_an_older_state_is_refused_and_a_torn_journal_is_replayed_as_far_as_it_is_sound(fleet):
    fleet.step(day(3))
    backup, first = fleet.path.read_bytes(), estimate(fleet)
    fleet.step(day(4))
    second = estimate(fleet)
    fleet.path.write_bytes(backup)
    with pytest.raises(ValueError, match=r"older copy.*rebuild"):
        fleet.step(day(5))
    file = Journal(fleet.path).file
    file.write_bytes(file.read_bytes()[:-20])
    fleet.path.unlink()
    assert "only as far as step 4" in fleet.rebuild().notes[0]
    np.testing.assert_array_equal(estimate(fleet), first)
    fleet.step(day(4))
    np.testing.assert_array_equal(estimate(fleet), second)


def test_a_failed_step_leaves_the_published_files_alone(fleet, monkeypatch):
    published = {file: file.read_bytes() for file in fleet.out.iterdir() if file.is_file()}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("dsp_torch.fleet.journal.save", full_disk)
    with pytest.raises(OSError, match="unchanged"):
        fleet.step(day(3))
    assert {file: file.read_bytes() for file in fleet.out.iterdir() if file.is_file()} == published
    assert fleet.out / "routes.gpx" in published


def test_several_variables_and_covariates_go_through_the_journal(tmp_path):
    def both(rows):
        return rows.assign(pm=(rows["no2"] / 100 + rows["time"].dt.day / 10).round(4))

    wind = tmp_path / "wind.csv"
    pd.DataFrame(
        {"time": pd.date_range("2025-03-01", periods=120, freq="h"), "wind": np.arange(120) % 7}
    ).to_csv(wind, index=False)
    both(pd.concat([day(1), day(2)])).to_csv(tmp_path / "log.csv", index=False)
    flags = [
        "--variable=no2,pm",
        "--every=1h",
        "--cell=100",
        "--sensors=2",
        "--covariates",
        "wind",
        "--reference",
        "a",
    ]
    where, known = ["--out", str(tmp_path)], ["--covariate-file", str(wind)]
    assert main(["start", str(tmp_path / "log.csv"), *flags, *known, *where]) == 0
    fleet = dsp.Fleet.open(tmp_path)
    with pytest.raises(ValueError, match="covariates 'wind'; give --covariate-file"):
        fleet.step(both(day(3)))
    status = fleet.step(both(day(3))[::2], day(3)[1::2], covariates=wind)
    assert status.readings == 48
    assert status.sensors.query("reference")[["vehicle", "variable", "gain"]].to_numpy().tolist() == [
        ["a", "no2", 1],
        ["a", "pm", 1],
    ]
    table = pd.read_csv(status.files["estimate"]).groupby("variable")["estimate"].mean()
    np.testing.assert_allclose(table, [31.5, 0.6], rtol=0.2)
    pd.read_csv(status.form).assign(no2=31).to_csv(status.form, index=False)
    assert main(["step", str(status.form), *known, *where]) == 0 == main(["forecast", *known, *where])
    after = estimate(fleet)
    fleet.path.unlink()
    assert not fleet.rebuild().notes
    np.testing.assert_array_equal(estimate(fleet), after)


def test_the_commands_take_a_shift_several_files_and_amendments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nx.write_graphml(GRAPH.to_networkx(), "streets.graphml")
    for name, rows in {"log": day(1), "a": day(3)[::2], "b": day(3)[1::2]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    start = "start log.csv --edges streets.graphml --every 1h --sensors 2 --bases n00 --history 0 --shift"
    assert [main([*start.split(), hours]) for hours in ("8 to 12", "08:00-11:30", "08:00-12:00")] == [2, 2, 0]
    assert main(["step", "a.csv", "b.csv"]) == 0
    assert "Step 5 is for 2025-03-04T08:00:00" in capsys.readouterr().out
    assert [
        main(words.split()) for words in ("amend --close n00 n01", "amend", "plan", "plan --steps 1000000000")
    ] == [0, 2, 0, 2]
    plan = pd.read_csv("runs/live/plan-00004.csv")
    assert plan["time"].nunique() == 4
    assert set(plan.query("stop == 1 and step == 5")["node_id"]) == {"n10"}
