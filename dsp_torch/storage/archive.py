"""Reads torch files that hold only tensors and plain values."""

import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import torch


def read_archive(path: str | PathLike, kind: str, version_key: str, newest: int) -> dict[str, Any]:
    """The contents, once checksums and format version are known to be good. No code is unpickled."""
    with Path(path).open("rb") as file:
        try:
            # torch.load skips the checksums, and would hand back a flipped bit as data.
            with zipfile.ZipFile(file) as archive:
                if any(entry.compress_type for entry in archive.infolist()) or archive.testzip():
                    raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, "cpu", weights_only=True)
            version = int(contents[version_key])
        except Exception as error:  # Damage shows as nearly any kind of error, depending on where it is.
            raise ValueError(f"{path} is damaged, or is not a dsp_torch {kind}") from error
    if version > newest:
        raise ValueError(
            f"{path} has format {version}, and this release reads up to {newest}; upgrade dsp_torch"
        )
    return contents
