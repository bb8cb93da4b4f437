"""The manual's Python examples run, page by page, and its links lead somewhere."""

import math
import re
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", ModuleType("example"))  # Dataclasses look their module up.
    namespace = vars(sys.modules["example"])
    for example in examples(page):
        exec(compile(example, page, "exec"), namespace)
    if page == "layers.md":
        assert namespace["after"] < 0.6 * namespace["before"]
    if page == "own-network.md":
        assert math.isfinite(namespace["scores"]["mse_test"] + namespace["unseen"]["mse_test"])
        assert namespace["served"].std.isfinite().all() and list(tmp_path.glob("runs/mine/*/events.*"))
        assert all(
            weight.grad.isfinite().all() for weight in namespace["optimiser"].param_groups[0]["params"]
        )
        assert namespace["model"].scorer.network.gate != 0 != namespace["model"].estimator.network.gate


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize(
    "module", ["", ".graph", ".nn", ".presets", ".data", ".report", ".training", ".benchmark"]
)
def test_every_public_name_is_in_the_api_page(module):
    module, page = import_module(f"dsp_torch{module}"), PAGES["api.md"].read_text(encoding="utf-8")
    for name in module.__all__:
        assert getattr(module, name) is not None and re.search(rf"[`.]{name}\b", page)
