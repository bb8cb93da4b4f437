import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from dsp_torch import Graph, presets
from tests.samples import point_graph, waves

NAMES = [f"site {i}" for i in range(12)]
GRAPH = Graph(point_graph(12).edge_index, node_id=NAMES)
X = waves(GRAPH, 6)
MODEL = presets.static1(GRAPH, 3, window=3)


@pytest.mark.parametrize(
    "labelled",
    [
        pd.DataFrame(X, columns=NAMES).iloc[:, ::-1],
        xr.DataArray(X, dims=("time", "station"), coords={"station": NAMES}).T[::-1],
    ],
)
def test_nodes_are_matched_by_id(labelled):
    assert torch.equal(MODEL(labelled, labelled).estimate, MODEL(X, X).estimate)


def test_a_missing_node_is_named():
    with pytest.raises(ValueError, match="no column for node site 11"):
        MODEL.start(pd.DataFrame(X, columns=[*NAMES[:11], "other"]))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_readings_by_node_id(kind):
    state = MODEL.start(X, [4, 2, 9])
    expected, _ = MODEL.step(state, [1.0, np.nan, 2.0])
    assert torch.equal(MODEL.step(state, kind({"site 9": 2.0, "site 4": 1.0}))[0], expected)
    with pytest.raises(ValueError, match="node site 0"):
        MODEL.step(state, kind({"site 0": 1.0}))
