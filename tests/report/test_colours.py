import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

from dsp_torch.report.canvas import sensor_colours
from dsp_torch.report.colours import VIRIDIS, YELLOW_TO_BROWN, sensor_palette


@pytest.mark.parametrize(
    ("table", "name", "first"),
    [(VIRIDIS, "viridis", 0), (YELLOW_TO_BROWN, "YlOrBr", 0.2)],
    ids=["estimate", "std"],
)
def test_the_page_has_the_colours_of_the_figures(table, name, first):
    assert table.split() == [to_hex(colour) for colour in colormaps[name](np.linspace(first, 1, 128))]


def test_a_sensor_has_one_colour_on_the_page_and_in_the_figures():
    assert [to_hex(colour) for colour in sensor_colours(40)] == sensor_palette(40)
    assert len(set(sensor_palette(40))) == 40 and sensor_palette(3) == sensor_palette(40)[:3]
