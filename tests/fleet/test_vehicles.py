import networkx as nx
import numpy as np
import pandas as pd

from dsp_torch import Graph
from dsp_torch.fleet.vehicles import enrolled, last_nodes

LINE = Graph.from_networkx(nx.path_graph(10))


def test_vehicles_become_the_nearest_unfixed_sensors_and_stay_so():
    rows = pd.DataFrame({"vehicle": ["a", "b", "c"], "node": [8, 4, 1]})
    roster = enrolled({}, rows, [0, 5, 9], [0], LINE)
    assert roster == {"a": 2, "b": 1, "c": 3}
    assert enrolled(roster, rows.assign(node=[4, 8, 1]), [0, 5, 9], [0], LINE) == roster
    assert enrolled({}, rows.assign(vehicle=["0", "1", "2"]), [0, 5, 9], [], LINE) == {"0": 0, "1": 1, "2": 2}


def test_a_sensor_stands_at_its_last_node_or_beside_one_that_is_taken():
    assert last_nodes(np.array([2, 3, 9]), np.array([0, 0, 1]), [0, 5, 9], LINE) == [3, 8, 9]
