import ast
import subprocess
import sys
from pathlib import Path

import pytest

from dsp_torch.cli import main

PACKAGE = Path(__file__).parents[1] / "dsp_torch"
LAYERS = ["graph", "statespace", "nn", "presets", "storage", "data", "report", "training", "cli"]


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
    assert not unwanted & modules_after(code)


def test_a_live_step_loads_only_what_it_uses(tmp_path):
    assert main(["start", "us-weather", "--sensors", "3", "--out", str(tmp_path)]) == 0
    form = tmp_path / "positions-00001.csv"
    heading, *rows = form.read_text("utf-8").splitlines()
    form.write_text("\n".join([heading, *(f"{row}12" for row in rows)]), "utf-8")
    arguments = ["step", str(form), "--out", str(tmp_path)]
    loaded = modules_after(f"from dsp_torch.cli import main; assert main({arguments!r}) == 0")
    assert (tmp_path / "map.html").exists()
    assert not loaded & {
        *("bokeh", "lightning", "matplotlib", "networkx", "PIL", "tensorboard", "torch_geometric", "xarray"),
        *("scipy.ndimage", "scipy.optimize", "scipy.spatial", "scipy.special", "scipy.stats"),
        *("sympy", "torch._dynamo"),
    }


def modules_after(code):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
