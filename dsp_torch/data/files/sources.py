"""From what the user names to plain files: patterns are expanded, and archives unpacked."""

import bz2
import glob
import gzip
import lzma
import re
import shutil
import tarfile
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
from dsp_torch.data.files.kinds import head, not_read

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|read_?me|licen[cs]e|citation)|\.(pdf|html?|md|docx?|png|jpe?g|xml)$|/$",
    re.I,
)
_DAMAGED = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
    gzip.BadGzipFile,
    tarfile.TarError,
)
_ZARR = (".zgroup", ".zarray", "zarr.json")
_INNER_ARCHIVES = 2
_BLOCK_BYTES = 2**22


def expanded(source: Any) -> list[Path]:
    """The files that a name, a pattern or a list of them stands for, each once."""
    paths: list[Path] = []
    for one in source if isinstance(source, list | tuple) else [source]:
        path = BUNDLED[str(one)].path if str(one) in BUNDLED else Path(one).expanduser()
        if path.is_file():
            paths.append(path)
        elif path.is_dir() and any((path / name).exists() for name in _ZARR):
            raise ValueError(f"{one}: {not_read('Zarr')}")
        elif path.is_dir():
            raise ValueError(f"{one} is neither a file nor a bundled data set; for its files give '{path}/*'")
        elif re.search(r"[*?[]", str(one)):
            matches = sorted(glob.glob(str(path), recursive=True), key=_by_number)  # noqa: PTH207
            if not (found := [Path(match) for match in matches if Path(match).is_file()]):
                raise ValueError(f"no file matches the pattern {one}")
            paths += _without_sidecars(found)
        else:
            names = ", ".join([*BUNDLED, *SIMULATIONS])
            raise ValueError(f"{one} is neither a file nor a bundled data set ({names})")
    if not paths:
        raise ValueError("source is an empty list; give at least one file")
    _check_count(len(paths))
    return list({path.resolve(): path for path in paths}.values())


class Unpacker(ExitStack):
    """Unpacks into temporary folders that last as long as the `with` block.

    An error that leaves the block names the archive in place of the folder.
    """

    def files(self, path: Path) -> list[Path]:
        """The data files in an archive, or the file itself if it is none."""
        with naming(path):
            if not _is_archive(path):
                return [path]
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="dsp-torch-")))
        self.push(lambda _, error, __: _rename(error, folder, path))
        size = count = 0

        def spend(more_bytes: int, more_files: int) -> None:  # Inner archives share the outer one's limits.
            nonlocal size, count
            size, count = size + more_bytes, count + more_files
            check_unpacked(size, path.stat().st_size)
            _check_count(count)

        with naming(path):
            try:
                found = _unpack(path, folder, spend)
                for _ in range(_INNER_ARCHIVES):
                    found = [file for one in found for file in _unpack(one, Path(f"{one}.d"), spend)]
                return found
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


def _opener(start: bytes) -> Callable[..., Any] | None:
    return next((opener for mark, opener in _STREAMS.items() if re.match(mark, start)), None)


def _is_archive(path: Path) -> bool:
    start = head(path)
    is_zip = start.startswith(_ZIP) and path.suffix.lower() not in (".npz", ".npy", ".xlsx", ".xlsm")
    return is_zip or _opener(start) is not None or _is_tar(start)


def _is_tar(start: bytes) -> bool:
    return start[257:265] in (b"ustar\x0000", b"ustar  \0")


def _unpack(path: Path, folder: Path, spend: Callable[[int, int], None]) -> list[Path]:
    """`spend` is told of bytes and files before they are written."""
    if not _is_archive(path):
        return [path]
    folder.mkdir(exist_ok=True)
    if head(path).startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return [Path(shutil.copy(path, folder / f"{path.stem}.xlsx"))]
            members = [archive.getinfo(name) for name in _data_files(archive.namelist())]
            spend(sum(member.file_size for member in members), len(members))
            # `extract` keeps a member inside the folder, whatever its name.
            return _without_sidecars([Path(archive.extract(member, folder)) for member in members])
    with (_opener(head(path)) or open)(path, "rb") as stream:
        block = stream.read(_BLOCK_BYTES)
        packed = path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz")
        target = folder / (path.stem if packed else path.name)
        with tempfile.TemporaryFile() if (is_tar := _is_tar(block)) else target.open("wb") as file:
            while block:  # A stream does not say how long it is.
                spend(len(block), 0)
                file.write(block)
                block = stream.read(_BLOCK_BYTES)
            return _untar(file, folder, spend) if is_tar else [target]


def _untar(file: Any, folder: Path, spend: Callable[[int, int], None]) -> list[Path]:
    """Only plain files are taken, so no link is followed. The filter keeps them inside the folder."""
    if not hasattr(tarfile, "data_filter"):
        raise ValueError("unpacking a tar safely needs Python 3.11.4 or newer; unpack it first")
    file.seek(0)
    with tarfile.open(fileobj=file, mode="r:") as archive:
        plain = {}
        for member in archive:
            spend(member.size if member.issparse() else 0, 1)
            if member.isfile():
                plain[member.name] = member
        names = _data_files(list(plain))
        archive.extractall(folder, [plain[name] for name in names], filter="data")
    return _without_sidecars([folder / name.lstrip("/") for name in names])


def _data_files(names: list[str]) -> list[str]:
    if any(Path(name).name in _ZARR for name in names):
        raise not_read("Zarr")
    data = [name for name in names if not _NOT_DATA.search(name)]
    # Beside other files, JSON only describes them.
    if not (data := [name for name in data if not name.lower().endswith(".json")] or data):
        raise ValueError(f"the archive holds no data file among [{listed(names)}]")
    return sorted(data, key=_by_number)


def _without_sidecars(paths: list[Path]) -> list[Path]:
    """A Shapefile stands for the files that share its name, such as roads.dbf and roads.VERSION.txt."""
    shapes = [path for path in paths if path.suffix.lower() == ".shp"]
    stems = tuple(f"{path.with_suffix('')}." for path in shapes)
    return [p for p in paths if p in shapes or p.suffix.lower() == ".csv" or not str(p).startswith(stems)]


def _rename(error: BaseException | None, folder: Path, archive: Path) -> None:
    if type(error) is ValueError:
        error.args = (str(error).replace(str(folder), str(archive)),)


def _check_count(count: int) -> None:
    if count > MAX_FILES:
        raise ValueError(f"{count:,} files are more than the limit of {MAX_FILES:,}")


def _by_number(name: str) -> list[Any]:
    """Sorts part2 before part10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", name))]
