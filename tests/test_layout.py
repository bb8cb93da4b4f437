import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dsp_torch"
LAYERS = ["graph", "statespace", "nn", "presets", "storage", "data", "report", "training", "commands", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    files, later = (
        [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")],
        LAYERS[LAYERS.index(layer) + 1 :],
    )
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dsp_torch"):
                assert not {f"{node.module}.{name.name}".split(".")[1] for name in node.names} & set(later), (
                    path
                )


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import dsp_torch.cli", {"torch", "numpy", "pandas"}),
        ("from dsp_torch import presets, save", {"lightning", "matplotlib", "xarray"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    assert not unwanted & set(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    )
