"""Times the whole process `dsp-torch step` beside `python -c "import torch"`.

python experiments/step_process.py

The step is the tracker's on us-weather, with 10 sensors and a filled-in form. The two processes take
turns, and both run from cached bytecode, as an installed package does. Times are CPU times, which
Windows does not report for a child process; there they are wall-clock times.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from statistics import median

ROUNDS = 5
COMMAND = shutil.which("dsp-torch", path=sysconfig.get_path("scripts")) or "dsp-torch"


def clock() -> float:
    times = os.times()
    return time.perf_counter() if os.name == "nt" else times.children_user + times.children_system


def seconds(folder: Path, *command: str) -> float:
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = clock()
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    return clock() - start


def one_round(folder: Path, step: int) -> tuple[float, float]:
    form = folder / "runs" / "live" / f"positions-{step:05}.csv"
    heading, *rows = form.read_text("utf-8").splitlines()
    form.write_text("\n".join([heading, *(f"{row}{10 + k}" for k, row in enumerate(rows))]), "utf-8")
    return seconds(folder, sys.executable, "-c", "import torch"), seconds(folder, COMMAND, "step", str(form))


def describe(name: str, values: list[float]) -> None:
    print(f"{name:<20}{median(values):.2f} (from {min(values):.2f} to {max(values):.2f})")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds(folder, COMMAND, "start", "us-weather", "--sensors", "10")
        one_round(folder, 1)  # This fills the bytecode cache.
        rounds = [one_round(folder, 2 + turn) for turn in range(ROUNDS)]
    describe("import torch, s", [bare for bare, _ in rounds])
    describe("dsp-torch step, s", [step for _, step in rounds])
    describe("ratio", [step / bare for bare, step in rounds])


if __name__ == "__main__":
    main()
