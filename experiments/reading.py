"""How long a fleet's log takes to read, against `pandas.read_csv` on the same file.

python experiments/reading.py [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch.data import read_field

VEHICLES = 50
BLOCK_ROWS = 500_000


def write_log(path: Path, rows: int) -> None:
    """Vehicles that circle a town, each with a fix every second."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,vehicle,lat,lon,pm25\n")
        for start in range(0, rows, BLOCK_ROWS):
            second, vehicle = np.divmod(np.arange(start, min(rows, start + BLOCK_ROWS)), VEHICLES)
            angle, radius = second / 600 + vehicle, 0.001 * (vehicle + 1)
            columns = (
                (np.datetime64("2025-01-01T00:00:00") + second).astype(str),
                vehicle,
                50 + radius * np.sin(angle),
                8 + radius * np.cos(angle),
                rng.gamma(9, 2, len(second)),
            )
            cells = zip(*(column.tolist() for column in columns), strict=True)
            file.writelines(map("%s,bus%d,%.6f,%.6f,%.2f\n".__mod__, cells))


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        write_log(path, rows)
        start = time.process_time()
        pd.read_csv(path)
        middle = time.process_time()
        field = read_field(path, every="1h", cell=500)
        theirs, ours = middle - start, time.process_time() - middle
    print(field.summary)
    print(f"{rows:,} rows, CPU time: read_csv {theirs:.1f} s, read_field {ours:.1f} s, {ours / theirs:.1f}x")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000_000)
