import json
import re
from importlib.resources import files

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

from dsp_torch.report.canvas import sensor_colours
from dsp_torch.report.colours import VIRIDIS, YELLOW_TO_BROWN


@pytest.mark.parametrize(
    ("table", "name", "first"),
    [(VIRIDIS, "viridis", 0), (YELLOW_TO_BROWN, "YlOrBr", 0.2)],
    ids=["estimate", "std"],
)
def test_the_page_has_the_colours_of_the_figures(table, name, first):
    assert table.split() == [to_hex(colour) for colour in colormaps[name](np.linspace(first, 1, 128))]


def test_a_sensor_has_one_colour_on_the_page_and_in_the_figures():
    script = files("dsp_torch.report").joinpath("page.js").read_text(encoding="utf-8")
    page = json.loads(re.search(r"SENSOR_COLOURS = (.*);", script)[1])
    assert [to_hex(colour) for colour in sensor_colours(2 * len(page))] == 2 * page
