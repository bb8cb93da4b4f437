"""The signatures on the API page are those of the code."""

import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import dsp_torch as dsp

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
MODULES = (
    "nn nn.functional presets graph data data.synthetic report report.exports training benchmark testing envs"
)


def mismatch(shown, function):
    """Arguments may be left out at the end, and among those that can only be given by keyword."""
    arguments = ast.parse(f"def f({shown}): ...").body[0].args
    real = {name: each for name, each in inspect.signature(function).parameters.items() if name != "self"}
    positional = [each.arg for each in arguments.args]
    defaults = dict(zip(reversed(positional), reversed(arguments.defaults), strict=False))
    defaults |= {
        each.arg: value for each, value in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    }
    return positional != [*real][: len(positional)] or any(
        name not in real or real[name].default != ast.literal_eval(value) for name, value in defaults.items()
    )


def test_the_signatures_are_those_of_the_code():
    owners = [dsp, dsp.Graph, dsp.Rollout, dsp.State, dsp.Log, dsp.Fleet, dsp.data.Field]
    owners += [import_module(f"dsp_torch.{name}") for name in MODULES.split()]
    calls = re.findall(r"`(?:\w+\.)?(\w+)\(([^`]+)\)`", PAGE)
    assert len(calls) > 80
    for name, shown in calls:
        name, shown = "forward" if name == "model" else name, shown.removesuffix("...")
        found = [getattr(owner, name) for owner in owners if callable(getattr(owner, name, None))]
        assert any(not mismatch(shown, function) for function in found), f"{name}({shown})"


def test_the_modules_on_the_page_need_no_import_of_their_own():
    code = "import dsp_torch as dsp; dsp.report.exports.write_gpx, dsp.data.synthetic, dsp.nn.functional"
    subprocess.run([sys.executable, "-c", code], check=True)
