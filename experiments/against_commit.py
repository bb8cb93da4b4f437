"""Times the tracker beside an earlier commit's, on the fields of `speed.py`.

python experiments/against_commit.py [COMMIT]

Needs the git repository. COMMIT is the first release by default.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROWS = {
    (207, 10): {"Step with its standard deviation": ("step", "std")},
    (100_000, 20): {"Step with its standard deviation": ("step", "std")},
    (100_000, 500): {"Step": ("step",), "Start positions": ("place",)},
    (1_000_000, 20): {"Start-up": ("learn", "place")},
}


def measure(package: Path, nodes: int, sensors: int) -> dict[str, float]:
    code = f"import json, speed; print(json.dumps(speed.measure('tracker', {nodes}, {sensors})))"
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "experiments", env=environment)
    )


def main(commit: str = "f67160b") -> None:
    print("| What | N | K | Now | Then | Then ÷ now |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "dsp_torch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for (nodes, sensors), rows in ROWS.items():
            both = [measure(package, nodes, sensors) for package in (ROOT, Path(folder))]
            for name, stages in rows.items():
                now, then = seconds = [sum(row[stage] for stage in stages) for row in both]
                cells = [
                    f"{time:.3g} s, MSE {row['mse']:.2g}, {row['GiB']:.1f} GiB"
                    for time, row in zip(seconds, both, strict=True)
                ]
                print(
                    f"| {name} | {nodes:,} | {sensors} | {' | '.join(cells)} | {then / now:.1f} |", flush=True
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
