"""Joins the markup, the style, the data, the scripts and BokehJS into one text."""

import html
import json
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

# They share one scope, and each may use the earlier ones as it loads.
_SCRIPTS = "data", "layers", "view", "field", "routes", "maps", "tip", "series", "controls", "main"


def document(title: str, data: dict[str, Any]) -> str:
    return Template(_part("page.html")).substitute(
        title=html.escape(title),
        style=_part("page.css"),
        # Without "<", no name can end the script element or open a comment in it.
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        library=_bokeh(),
        script="\n".join(['"use strict";', *(_part(f"{name}.js") for name in _SCRIPTS)]),
    )


def _part(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _bokeh() -> str:
    """BokehJS, read from Bokeh's files: importing the package takes longer than writing the page."""
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("the map page needs Bokeh: pip install bokeh", name="bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return "\n".join((folder / f"bokeh{part}.min.js").read_text("utf-8") for part in ("", "-api"))
