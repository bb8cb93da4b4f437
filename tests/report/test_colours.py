import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

from dsp_torch.report.colours import VIRIDIS, YELLOW_TO_BROWN


@pytest.mark.parametrize(
    ("table", "name", "first"),
    [(VIRIDIS, "viridis", 0), (YELLOW_TO_BROWN, "YlOrBr", 0.2)],
    ids=["estimate", "std"],
)
def test_the_page_has_the_colours_of_the_figures(table, name, first):
    assert table.split() == [to_hex(colour) for colour in colormaps[name](np.linspace(first, 1, 128))]
