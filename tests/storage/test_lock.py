import errno
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from dsp_torch.storage import lock
from dsp_torch.storage.atomic import replacing
from dsp_torch.storage.lock import exclusive

# It runs the module by its path, which saves importing torch.
HOLDER = """
import fcntl, pathlib, runpy, sys
def refuse(*_):
    raise OSError(int(sys.argv[3]), "no flock")
if int(sys.argv[3]):
    fcntl.flock = refuse
with runpy.run_path(sys.argv[1])["exclusive"](pathlib.Path(sys.argv[2]), 5):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("code", [0, errno.ENOSYS, errno.ENOLCK])
def test_only_a_live_holder_blocks(tmp_path, monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")
    path = tmp_path / "state.pt.lock"
    with exclusive(path, 0):
        pass
    assert path.exists()
    if code:
        monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(code, os.strerror(code))))
    with exclusive(path, 0):
        pass
    command = [sys.executable, "-c", HOLDER, lock.__file__, path, str(code)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(TimeoutError), exclusive(path, 0.1):
            pass
        holder.kill()
    with exclusive(path, 5):
        pass


def test_a_brief_refusal_to_rename_is_retried(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "Access is denied")] * 2

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", busy)
    with replacing(tmp_path / "f") as file:
        file.write(b"first")
    refusals += [PermissionError(13, "Access is denied")] * 100
    with pytest.raises(OSError, match=r"denied.*unchanged"), replacing(tmp_path / "f") as file:
        file.write(b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]
