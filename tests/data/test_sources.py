import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsp_torch.cli import main
from dsp_torch.data import read_field
from dsp_torch.data.checks import limits
from dsp_torch.data.files import formats

NAN = np.nan
FIRST = "date,a,b\n2024-01-01,1,2\n2024-01-02,3,4\n"
SECOND = "date,c,b\n2024-01-04,5,6\n"
BOTH = [[1, 2, NAN], [3, 4, NAN], [NAN] * 3, [NAN, 6, 5]]
NODES = "id,lat,lon\na,50,1\nb,50.1,1\nc,50.2,1.1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"part1.csv": FIRST, "part2.csv": SECOND, "nodes.csv": NODES}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def read(source, **options):
    return read_field(source, nodes="nodes.csv", **options)


def write_grid(name, days, empty=None, units="K"):
    x = np.multiply.outer(np.array(days, float), np.ones((2, 2)))
    if empty:
        x[:, *empty] = NAN
    axes = {"time": np.datetime64("2024-01-01", "ns") + np.array(days, "m8[D]"), "lat": [0, 1], "lon": [5, 6]}
    xr.DataArray(x, axes, name="v", attrs={"units": units}).to_netcdf(name)


def write_frame(frame, name):
    (frame.to_parquet if name.endswith("parquet") else frame.to_excel)(name, index=False)


@pytest.mark.parametrize("source", ["part*.csv", ["part1.csv", "part2.csv", "part1.csv"]])
def test_wide_tables_are_joined_in_time_by_node_id(source):
    field = read(source)
    assert field.graph.node_id.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(field.x, BOTH)


def test_files_that_disagree_need_every(folder):
    (folder / "part2.csv").write_text("date,a,b\n2024-01-02,5,4\n")
    with pytest.raises(ValueError, match="--every"):
        read("part*.csv")
    assert read("part*.csv", every="1D").x.tolist() == [[1, 2], [4, 4]]


def test_files_without_times_follow_their_numbers():
    for number in (10, 2):
        np.savez(f"run{number}.npz", x=[[number, -1.0]], edge_index=[[0, 1], [1, 0]])
    assert read_field("run*.npz").x.tolist() == [[2, -1], [10, -1]]
    assert read_field("run*.npz", missing=[-1]).x.tolist() == [[2], [10]]


def test_grids_are_joined_though_each_hides_another_cell():
    write_grid("late.nc", [2, 3], empty=(0, 0))
    write_grid("old.nc", [0, 1], empty=(1, 1))
    field = read_field("*.nc")
    assert (field.x.shape, np.isnan(field.x).sum(), sorted(field.cells)) == ((4, 4), 4, [0, 1, 2, 3])
    assert np.nanmean(field.x, axis=1).tolist() == [0, 1, 2, 3]
    assert read_field("*.nc", period=("2024-01-03", "2024-01-04")).x.tolist() == [[2] * 3, [3] * 3]


def test_files_in_different_units_are_refused():
    write_grid("one.nc", [0, 1])
    write_grid("two.nc", [2, 3], units="degC")
    with pytest.raises(ValueError, match="different units 'K', 'degC'"):
        read_field("*.nc")


def test_a_pattern_must_match():
    with pytest.raises(ValueError, match="no file matches"):
        read("none*.csv")


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_packed_files_are_read_and_cut_ones_refused(folder, suffix, module):
    data, nodes = folder / f"data.csv.{suffix}", folder / f"nodes.csv.{suffix}"
    data.write_bytes(module.compress(FIRST.encode()))
    nodes.write_bytes(module.compress(NODES.encode()))
    field = read_field(data, nodes=nodes)
    assert (field.name, field.x.tolist()) == ("data", [[1, 2], [3, 4]])
    data.write_bytes(data.read_bytes()[:-12])
    with pytest.raises(ValueError, match="cut short"):
        read(data)


def test_a_zip_stands_for_its_data_files_and_is_named_in_errors():
    with zipfile.ZipFile("all.zip", "w") as archive:
        for name, text in {"d/1.csv": FIRST, "d/2.csv": SECOND, "README.txt": "Hi", "__MACOSX/x": ""}.items():
            archive.writestr(name, text)
    np.testing.assert_array_equal(read("all.zip").x, BOTH)
    with zipfile.ZipFile("all.zip", "a") as archive:
        archive.writestr("d/3.csv", "date,a,b\n2024-01-05,1,2\n2024-01-06,oops,2\n")
    with pytest.raises(ValueError, match=r"^all\.zip.d.3\.csv: row 3"):
        read("all.zip")


@pytest.mark.parametrize("name", ["data.parquet", "data.xlsx"])
def test_parquet_and_excel_are_read_wide_or_long(name):
    wide = pd.read_csv("part1.csv", parse_dates=["date"])
    write_frame(wide, name)
    np.testing.assert_array_equal(read([name, "part2.csv"]).x, BOTH)
    long = wide.melt("date", var_name="where", value_name="pm")
    write_frame(pd.concat([long.assign(parameter="pm25"), long.assign(parameter="co", pm=0)]), name)
    field = read(name, columns={"node": "where"}, select={"parameter": "pm25"}, missing=[4])
    np.testing.assert_array_equal(field.x, [[1, 2], [3, NAN]])


def test_a_parquet_log_is_read_as_its_csv_is():
    time = pd.date_range("2024-01-01", periods=40, freq="5min")
    log = pd.DataFrame({"time": time, "lat": 50 + np.arange(40) % 8 / 500, "lon": 1.5, "pm": np.arange(40.0)})
    log.to_csv("log.csv", index=False)
    log.to_parquet("log.parquet")
    fields = [read_field(name, every="1h", cell=500) for name in ("log.csv", "log.parquet")]
    np.testing.assert_array_equal(fields[0].x, fields[1].x)


def test_a_sheet_can_be_chosen_and_its_title_is_skipped():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.read_csv("part2.csv").to_excel(book, sheet_name="late", index=False)
        pd.read_csv("part1.csv").to_excel(book, sheet_name="early", index=False, startrow=2)
        book.sheets["early"]["A1"] = "Readings in January"
    assert read("book.xlsx", select={"sheet": "early"}).x.tolist() == [[1, 2], [3, 4]]
    with pytest.warns(UserWarning, match="--select sheet=NAME"):
        assert read("book.xlsx").x.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("name", "engine", "extra"), [("data.parquet", "pyarrow", "parquet"), ("data.xlsx", "openpyxl", "excel")]
)
def test_a_missing_engine_names_its_extra(monkeypatch, name, engine, extra):
    write_frame(pd.read_csv("part1.csv"), name)
    monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(ValueError, match=rf"dsp-torch\[{extra}\]"):
        read(name)


def test_the_limit_holds_once_unpacked(folder, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", len(FIRST) - 1)
    (folder / "data.gz").write_bytes(gzip.compress(FIRST.encode()))
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.write("part1.csv")
    for name in ("data.gz", "data.zip"):
        with pytest.raises(ValueError, match="unpacks to more than the limit"):
            read(name)


def test_a_field_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 2**20)
    with pytest.raises(ValueError, match="GiB of memory"):
        read("part*.csv", every="100ms")


def test_running_out_of_memory_is_bad_input(monkeypatch, capsys):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(formats, "read_field_table", exhaust)
    assert main(["map", "part1.csv", "--nodes", "nodes.csv", "--out", "out"]) == 2
    assert "part1.csv: too large for the memory" in capsys.readouterr().err


def test_an_error_in_a_workbook_names_the_sheets_own_row(tmp_path):
    rows = [["Readings"], [], ["time", "a", "b"], [1, 2.5, 3], [], [2, "oops", 4], [3, 1, 1]]
    pd.DataFrame(rows).to_excel(tmp_path / "book.xlsx", header=False, index=False)
    with pytest.raises(ValueError, match="row 6, column 'a' holds 'oops'"):
        read_field(tmp_path / "book.xlsx")
