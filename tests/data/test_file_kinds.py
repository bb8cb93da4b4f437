"""Archives, formats that are not read, and files that are far larger inside than on disk."""

import gzip
import io
import tarfile
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from dsp_torch.data import read_field
from dsp_torch.data.checks import limits
from dsp_torch.data.read import read_graph

HEADER = ["time", "node", "lat", "lon", "value"]
ROWS = [[f"2025-03-0{day}", name, 50, i, day + i] for day in (1, 2) for i, name in enumerate("ab")]
TABLE = pd.DataFrame(ROWS, columns=HEADER)
VALUES = [[1, 2], [2, 3]]


def tar(path, members, mode="w:gz"):
    with tarfile.open(path, mode) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
            else:
                member.type, member.linkname = tarfile.SYMTYPE, str(content)
                archive.addfile(member)
    return path


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
def test_a_tar_stands_for_its_plain_files(tmp_path, mode):
    first, second = (part.to_csv(index=False).encode() for part in (TABLE[:2], TABLE[2:]))
    TABLE.assign(node=["c", "d"] * 2).to_csv(outside := tmp_path / "outside.csv", index=False)
    members = {"./d/1.csv": first, "/d/2.csv.gz": gzip.compress(second), "README": b"Hi", "3.csv": outside}
    assert read_field(tar(tmp_path / "obs.tgz", members, mode)).x.tolist() == VALUES


def test_a_tar_cannot_write_outside_its_folder(tmp_path):
    with pytest.raises(ValueError, match="outside the destination"):
        read_field(tar(tmp_path / "a.tar", {"../escaped.csv": b"1,2"}))


def test_inner_archives_share_the_limit_on_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ANY_RATIO_BYTES", 2**20)
    for members in ({"a.csv": bytes(2**21)}, {f"{i}.gz": gzip.compress(bytes(2**19)) for i in range(4)}):
        with pytest.raises(ValueError, match="200 times its own size"):
            read_field(tar(tmp_path / "a.tar.gz", members))


def test_an_npz_has_the_limit_on_expansion_and_its_advice_works(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ANY_RATIO_BYTES", 2**20)
    arrays = {"x": np.tile([1.0, 2, 3, 4], (2**16, 1)), "pos": np.eye(4, 2).cumsum(0).cumsum(0)}
    np.savez_compressed(path := tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=r"200 times its own size.*numpy\.savez"):
        read_field(path)
    np.savez(path, **arrays)
    assert read_field(path).x.shape == (2**16, 4)


def test_a_long_text_that_repeats_is_refused_before_it_is_copied(tmp_path):
    notes = pa.DictionaryArray.from_arrays(np.zeros(50_000, "int32"), ["x" * 100_000])
    parquet.write_table(pa.table({"note": notes}), tmp_path / "a.parquet", store_schema=False)
    with pytest.raises(ValueError, match="without its columns of long text"):
        read_field(tmp_path / "a.parquet")


def test_a_stray_space_in_a_far_cell_costs_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADER, *ROWS]:
        book.active.append(row)
    book.active["XFD2000"] = " "
    book.save(tmp_path / "a.xlsx")
    tracemalloc.start()
    try:
        assert read_field(tmp_path / "a.xlsx").x.tolist() == VALUES
        assert tracemalloc.get_traced_memory()[1] < 2**26  # The rectangle would take 2**28.
    finally:
        tracemalloc.stop()


def test_a_cover_sheet_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Export": ["Made in March"]}).to_excel(book, sheet_name="About", index=False)
        TABLE.to_excel(book, sheet_name="Data", index=False)
    with pytest.warns(UserWarning, match="read the sheet 'Data'"):
        assert read_field(tmp_path / "a.xlsx").x.tolist() == VALUES


def test_nodes_may_be_in_a_workbook_or_parquet(tmp_path):
    nodes = pd.DataFrame({"id": ["007", "b"], "lon": [1.234, 2.345], "lat": [50.125, 51.0]})
    nodes.to_excel(tmp_path / "n.xlsx", index=False)
    nodes.assign(geometry=b"\x93").set_index("id").to_parquet(tmp_path / "n.parquet")
    for path in tmp_path.iterdir():
        graph = read_graph(path)
        assert graph.node_id.tolist() == ["007", "b"] and graph.pos.tolist() == [[1.234, 50.125], [2.345, 51]]


def test_deeply_nested_graphml_is_refused(tmp_path):
    nested = '<node id="a" yfiles.foldertype="group"><graph>' * 2000 + "</graph></node>" * 2000
    text = f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph>{nested}</graph></graphml>'
    (tmp_path / "a.graphml").write_text(text)
    with pytest.raises(ValueError, match="cannot be read as GraphML"):
        read_graph(edges=tmp_path / "a.graphml")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"GRIB\0\0\0\x02", "GRIB"),
        (b"II*\0\x08\0", "GeoTIFF"),
        (b"; A network\r\n[TITLE]\r\n", "EPANET"),
        (b'<?xml version="1.0"?>\n<osm version="0.6">', "OpenStreetMap XML"),
        (b'[{"time": 1, "value": 2}]', "JSON"),
        (b"<!DOCTYPE html>\n<html>", "HTML"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    (path := tmp_path / "download").write_bytes(start)
    for read in (read_field, read_graph, lambda path: read_graph(edges=path)):
        with pytest.raises(ValueError, match=f"download: this is {name}, which is not read.*as_field"):
            read(path)


def test_a_zarr_folder_is_named(tmp_path):
    (tmp_path / ".zgroup").write_text("{}")
    with pytest.raises(ValueError, match=r"Zarr.*open_zarr"):
        read_field(tmp_path)


@pytest.mark.parametrize("first", ["GRIB", "<time>", "[time]"])
def test_a_heading_is_not_taken_for_a_format(tmp_path, first):
    TABLE.rename(columns={"time": first}).to_csv(tmp_path / "a.csv", index=False)
    assert read_field(tmp_path / "a.csv").x.tolist() == VALUES
