import io

import networkx as nx
import numpy as np
from PIL import Image

from dsp_torch import Graph
from dsp_torch.report import Canvas, animation, maps_figure

PATH = Graph.from_networkx(nx.path_graph(4))


def test_truth_and_estimate_share_a_scale_and_users_text_is_no_formula():
    truth = np.array([0, 1, np.nan, 3])
    figure = maps_figure(Canvas(PATH), truth, np.full(4, 9.0), [0, 2], np.ones(4), r"$\no$", r"$\no$")
    figure.savefig(io.BytesIO(), dpi=20)
    scales = {axes.get_title(): axes.images[0].get_clim() for axes in figure.axes if axes.images}
    assert scales["Truth"] == scales["Estimate"]
    assert sum(scales["Estimate − truth"]) == 0
    assert "Standard deviation" in scales


def test_the_animation_has_a_frame_for_each_step():
    x = np.arange(12.0).reshape(3, 4)
    gif = animation(Canvas(PATH), x, x + 1, np.arange(4)[:, None])
    assert Image.open(io.BytesIO(gif)).n_frames == 3
