import numpy as np
import pandas as pd

import dsp_torch as dsp
from tests.fleet.test_fleet import GRAPH, day, started
from tests.pages import embedded, unpacked


def test_the_page_follows_every_change_and_the_plan(tmp_path):
    def page(routes):
        data = embedded(tmp_path / "map.html")
        assert unpacked(data["routes"]["nodes"], "<i4")[-routes.size :] == routes.ravel().tolist()
        assert np.allclose(unpacked(data["fields"]["estimate"], "<f4")[-16:], fleet.load()[1].estimate)
        return list(data["labels"].values()), data["routes"]["names"], data["routes"]["due"]

    fleet = started(tmp_path, "08:00-12:00", goal=dsp.Limit(31, below=True))
    data = embedded(tmp_path / "map.html")
    assert (data["limit"], data["below"], data["routes"]["due"]) == (31, True, ["2025-03-03 08:00"])

    hours, tomorrow = ([f"2025-03-0{number} {hour:02}:00" for hour in range(8, 12)] for number in (3, 4))
    status = fleet.step(day(3))
    stepped, names = page(status.routes), [status.vehicles[sensor] for sensor in range(2)]
    renamed = [{"a": "c", "b": "b"}[name] for name in names]
    assert stepped == (hours, names, tomorrow[:1])
    assert page(fleet.plan().routes) == (hours, names, tomorrow)

    form = pd.read_csv(tmp_path / "positions-00005.csv").assign(reading=30.0)
    assert page(fleet.step(form).routes)[0] == tomorrow[:1]
    assert page(fleet.undo().routes) == (hours[-1:], *stepped[1:])
    assert page(fleet.amend(replace=("a", "c")).routes) == (hours, renamed, tomorrow[:1])
    (tmp_path / "map.html").unlink()
    assert page(fleet.rebuild().routes) == (hours[-1:], renamed, tomorrow[:1])


def test_a_form_gets_its_month_and_a_log_keeps_its_zone(tmp_path):
    time = np.arange("2023-01", "2024-02", dtype="M8[M]").astype("M8[D]")
    field = dsp.data.Field(np.random.default_rng(0).random((13, 16)), GRAPH, time, units="°C")
    fleet = dsp.Fleet.start(tmp_path / "months", dsp.presets.tracker(GRAPH, 2, calibration_steps=0), field)
    fleet.step(pd.read_csv(fleet.out / "positions-00001.csv").assign(reading=0.5))
    data = embedded(fleet.out / "map.html")
    assert (data["labels"], data["routes"]["due"], data["units"]) == (
        {"0": "2024-02-01"},
        ["2024-03-01"],
        "°C",
    )

    for number in 1, 2:
        rows = day(number)
        rows.assign(time=rows["time"].astype(str) + "+01:00").to_csv(tmp_path / f"{number}.csv", index=False)
    field = dsp.data.read_field(tmp_path / "1.csv", every="1h")
    fleet = dsp.Fleet.start(tmp_path / "log", dsp.presets.tracker(field.graph, 2, calibration_steps=0), field)
    fleet.step(tmp_path / "2.csv")
    assert embedded(fleet.out / "map.html")["labels"]["3"] == "2025-03-02 11:00 +01:00"
