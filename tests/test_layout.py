import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

from dsp_torch.cli import main

PACKAGE = Path(__file__).parents[1] / "dsp_torch"
# Each may import only those before it. The package's own `__init__` gathers the public names.
LAYERS = [
    "_version",
    *("_checks", "_linalg", "_lazy", "_memo", "_wording", "_progress", "_threads", "_transforms", "_tree"),
    *(
        "graph",
        "statespace",
        "nn",
        "presets",
        "storage",
        "testing",
        "data",
        "report",
        "fleet",
        "training",
        "benchmark",
        "envs",
        "cli",
    ),
    *("__init__", "__main__"),
]


def imported_layers(source, package):
    """The layers that code in `package` imports. A public name, such as `Graph`, is `__init__`'s."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    layers = {f"{name}.".split(".")[1] for name in names if name.split(".")[0] == PACKAGE.name}
    return {layer if layer in LAYERS else "__init__" for layer in layers}


def test_every_package_and_module_has_a_place():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(
        LAYERS
    )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        later = set(LAYERS[LAYERS.index(layer) + 1 :])
        assert not imported_layers(path.read_text(encoding="utf-8"), package) & later, path


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import os, dsp_torch.cli.run as run", "cli"),
        ("from dsp_torch import cli", "cli"),
        ("from .. import cli", "cli"),
        ("def f():\n from ..cli.run import run", "cli"),
        ("from . import rollout", "nn"),
        ("import dsp_torch", "__init__"),
        ("from dsp_torch import Graph", "__init__"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert imported_layers(source, "dsp_torch.nn") == {layer}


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
