"""`dsp-torch benchmark`: a table of methods on tasks."""

import sys
from pathlib import Path
from typing import Any

from dsp_torch import benchmark as library

_SOME_FAILED = 1


def benchmark(out: Path, **arguments: Any) -> int:
    comparison = library.benchmark(out=out, **arguments)
    print(comparison)
    if len(comparison.results):
        print(f"\nWrote results.csv, table.md, table.tex, mse.png and tensorboard/ in {out}")
    if not comparison.failures:
        return 0
    failed = len(comparison.failures)
    runs = f"{failed} of {failed + len(comparison.results)} runs"
    print(f"dsp-torch: error: {runs} failed; see {out / 'failures.txt'}", file=sys.stderr)
    return _SOME_FAILED
