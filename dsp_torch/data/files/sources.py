"""From what the user names to plain files: patterns are expanded, and archives unpacked."""

import bz2
import glob
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dsp_torch._wording import listed, naming
from dsp_torch.data.checks.limits import MAX_FILES, check_unpacked
from dsp_torch.data.datasets.bundled import BUNDLED
from dsp_torch.data.datasets.simulation import SIMULATIONS

_SUFFIXES = {
    "netcdf": (".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
    "npz": (".npz", ".npy"),
    "parquet": (".parquet", ".pq"),
    "excel": (".xlsx", ".xlsm"),
}
_STARTS = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "parquet": (b"PAR1",),
    "excel": (b"\xd0\xcf\x11\xe0",),
}
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|read_?me|licen[cs]e|citation)|\.(pdf|html?|md|docx?|png|jpe?g|json|xml)$|/$",
    re.I,
)
_DAMAGED = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, gzip.BadGzipFile)
_BLOCK_BYTES = 2**22


def expanded(source: Any) -> list[Path]:
    """The files that a name, a pattern or a list of them stands for, each once."""
    paths: list[Path] = []
    for one in source if isinstance(source, list | tuple) else [source]:
        path = BUNDLED[str(one)].path if str(one) in BUNDLED else Path(one).expanduser()
        if path.is_file():
            paths.append(path)
        elif path.is_dir():
            raise ValueError(f"{one} is neither a file nor a bundled data set; for its files give '{path}/*'")
        elif re.search(r"[*?[]", str(one)):
            matches = sorted(glob.glob(str(path), recursive=True), key=_by_number)  # noqa: PTH207
            if not (found := [Path(match) for match in matches if Path(match).is_file()]):
                raise ValueError(f"no file matches the pattern {one}")
            paths += found
        else:
            names = ", ".join([*BUNDLED, *SIMULATIONS])
            raise ValueError(f"{one} is neither a file nor a bundled data set ({names})")
    if not paths:
        raise ValueError("source is an empty list; give at least one file")
    _check_count(len(paths))
    return list({path.resolve(): path for path in paths}.values())


def kind_of(path: Path) -> str:
    """`netcdf`, `npz`, `parquet`, `excel` or `text`, by the first bytes and else by the suffix."""
    start, suffix = _start(path), path.suffix.lower()
    by_start = (kind for kind, starts in _STARTS.items() if start.startswith(starts))
    return next(by_start, next((kind for kind in _SUFFIXES if suffix in _SUFFIXES[kind]), "text"))


class Unpacker(ExitStack):
    """Unpacks into temporary folders that last as long as the `with` block.

    An error that leaves the block names the archive in place of the folder.
    """

    def files(self, path: Path) -> list[Path]:
        """The data files in an archive, or the file itself if it is none."""
        start = _start(path)
        opener = next((opener for mark, opener in _STREAMS.items() if re.match(mark, start)), None)
        if opener is None and not (start.startswith(_ZIP) and kind_of(path) == "text"):
            return [path]
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="dsp-torch-")))
        self.push(lambda _, error, __: _rename(error, folder, path))
        with naming(path):
            try:
                return _unzip(path, folder) if opener is None else [_inflate(path, folder, opener)]
            except _DAMAGED as error:
                raise ValueError(
                    f"the archive or workbook is cut short, damaged or locked ({error})"
                ) from None

    def one_file(self, given: str | Path | None) -> str | Path | None:
        """As `files`, for an option that takes a single file."""
        if given is None or not (path := Path(given).expanduser()).is_file():
            return given
        found = self.files(path)
        if found[1:]:
            raise ValueError(f"{given} holds {listed([one.name for one in found])}; unpack it and give one")
        return given if found == [path] else found[0]


def _inflate(path: Path, folder: Path, opener: Callable[..., Any]) -> Path:
    target = folder / (path.stem if path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz") else path.name)
    packed = path.stat().st_size
    with opener(path) as stream, target.open("wb") as file:
        while block := stream.read(_BLOCK_BYTES):  # A stream does not say how long it is.
            check_unpacked(file.tell() + len(block), packed)
            file.write(block)
    return target


def _unzip(path: Path, folder: Path) -> list[Path]:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return [Path(shutil.copy(path, folder / f"{path.stem}.xlsx"))]
        members = [one for one in archive.infolist() if not _NOT_DATA.search(one.filename)]
        if not members:
            raise ValueError(f"the archive holds no data file among [{listed(archive.namelist())}]")
        _check_count(len(members))
        check_unpacked(sum(member.file_size for member in members), path.stat().st_size)
        members.sort(key=lambda member: _by_number(member.filename))
        # `extract` keeps a member inside the folder, whatever its name.
        return [Path(archive.extract(member, folder)) for member in members]


def _rename(error: BaseException | None, folder: Path, archive: Path) -> None:
    if type(error) is ValueError:
        error.args = (str(error).replace(str(folder), str(archive)),)


def _start(path: Path) -> bytes:
    with naming(path), path.open("rb") as file:
        return file.read(10)


def _check_count(count: int) -> None:
    if count > MAX_FILES:
        raise ValueError(f"{count:,} files are more than the limit of {MAX_FILES:,}")


def _by_number(name: str) -> list[Any]:
    """Sorts part2 before part10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", name))]
