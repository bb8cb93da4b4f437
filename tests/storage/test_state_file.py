import datetime
import os
import pickle
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch

import dsp_torch as dsp
from tests.samples import point_graph, waves

GRAPH = point_graph(20)
X = waves(GRAPH, 14)
RULES = {"hops": [1, 2, None], "forbidden": [0, 1], "fixed": [5], "move_cost": 0.02}
MODELS = {
    "tracker": {"calibration_steps": 2, "scorer_network": True, "correction_network": True},
    "paper": {"window": 4, "ista_steps": 3, "eta": 2.0, "learnable": True, "sensing": {"learnable": True}},
    "static1": {"window": 4},
    "static2": {"window": 4},
}


@pytest.fixture
def path(tmp_path):
    model = dsp.presets.static1(GRAPH, 3, window=4)
    dsp.save(tmp_path / "state.pt", model, model.start(X))
    return tmp_path / "state.pt"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", MODELS)
def test_stepping_with_saves_in_between_equals_the_rollout(method, dtype, path):
    torch.manual_seed(0)
    model = dsp.presets.build(method, GRAPH, 3, **MODELS[method], **RULES).to(dtype)
    for weight in model.parameters():
        weight.data += 0.05 * weight.requires_grad * torch.randn_like(weight)
    expected = model(X[:9], X[9:])
    dsp.save(path, model, model.start(X[:9]))
    for t, snapshot in enumerate(X[9:]):
        model, state = dsp.load(path)
        estimate, state = model.step(state, model.sensing(snapshot)[state.positions])
        dsp.save(path, model, state)
        torch.testing.assert_close(estimate, expected.estimate[t])
        assert torch.equal(state.positions, expected.positions[t + 1])
    assert state.steps == 5 and os.listdir(path.parent) == ["state.pt"]  # noqa: PTH208


def test_node_ids_and_time_come_back(path):
    graph = dsp.Graph.from_networkx(nx.path_graph([(0, 1), "Zürich", 7]))
    model = dsp.presets.static1(graph, 1, window=2)
    _, state = model.step(model.start(X[:, :3]), [1.0], time=datetime.date(2025, 3, 1))
    dsp.save(path, model, state)
    model, state = dsp.load(path)
    assert model.graph.node_id.tolist() == [(0, 1), "Zürich", 7]
    with pytest.raises(ValueError, match="already at 2025-03-01"):
        model.step(state, [1.0], time="2025-03-01T01:00+02:00")
    assert model.step(state, [1.0], time=np.datetime64("2025-03-02", "ns"))[1].steps == 2


class OwnScorer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(torch.randn(20))


def test_own_parts_are_passed_again_and_get_their_weights(path):
    saved, fresh = (dsp.presets.tracker(GRAPH, 2, scorer=OwnScorer(), calibration_steps=0) for _ in range(2))
    dsp.save(path, saved, saved.start(X))
    with pytest.raises(ValueError, match=r"your own .*OwnScorer"):
        dsp.load(path)
    assert torch.equal(dsp.load(path, fresh)[0].scorer.table, saved.scorer.table)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped bit"])
def test_damage_is_noticed(path, damage):
    data = bytearray(path.read_bytes())
    if damage == "flipped bit":
        data[data.index(dsp.load(path)[1].belief.estimate.numpy().tobytes())] ^= 1
    path.write_bytes(data[: {"empty": 0, "cut": len(data) // 2}.get(damage)])
    with pytest.raises(ValueError, match=r"state\.pt is damaged"):
        dsp.load(path)


def test_a_newer_format_is_refused(path):
    torch.save(torch.load(path) | {"dsp_torch_state": 99}, path)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        dsp.load(path)


def test_code_in_a_file_is_not_run(path):
    class Visitor:
        def __reduce__(self):
            return Path.touch, (path.with_name("visited"),)

    torch.save(torch.load(path) | {"state": Visitor()}, path, pickle_module=pickle)
    with pytest.raises(ValueError, match="not a dsp_torch state file"):
        dsp.load(path)
    assert not path.with_name("visited").exists()


INTERRUPTED_SAVES = """
import os, resource, signal, sys
import dsp_torch as dsp

path = sys.argv[1]
saved = dsp.load(path)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
try:
    dsp.save(path, *saved)
except OSError as error:
    print(error, os.listdir(os.path.dirname(path)), flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # Now the same write kills the process.
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
dsp.save(path, *saved)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="limits the file size through POSIX")
def test_a_full_disk_and_a_kill_leave_the_last_good_state(path):
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_SAVES, path], capture_output=True, text=True)
    assert "it is unchanged ['state.pt']" in done.stdout and done.returncode < 0
    assert path.read_bytes() == before


@pytest.mark.parametrize("response", ["cosine", "identity", [0.5, 0.25]])
def test_a_filter_keeps_the_name_of_its_response(response, path):
    model = dsp.presets.paper(GRAPH, 3, window=4, sensing={"response": response, "order": 6})
    dsp.save(path, model, model.start(X))
    sensing = dsp.load(path)[0].sensing
    assert repr(sensing) == repr(model.sensing) and torch.equal(sensing(X), model.sensing(X))


def test_a_batch_of_graphs_comes_back(path):
    graph = dsp.Graph([[0, 1, 3], [1, 2, 4]], [1.0, 1.0, 5.0], batch=[0, 0, 0, 1, 1])
    model = dsp.presets.paper(graph, 2, window=2)
    dsp.save(path, model, model.start(X[:, :5]))
    again = dsp.load(path)[0]
    assert again.graph.batch.tolist() == [0, 0, 0, 1, 1]
    assert torch.equal(again.sensing(X[:, :5]), model.sensing(X[:, :5]))


def nested(kind, depth, copies):
    value = kind()
    for _ in range(depth):
        value = kind([value] * copies)
    return value


def cyclic():
    value = {}
    value["again"] = value
    return value


@pytest.mark.parametrize("key", ["state", "graph"])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nested(list, 60, 2), "repeat one another"),
        (lambda: {nested(tuple, 20, 2): 0}, "repeat one another"),
        (lambda: nested(list, 150, 1), "nested over 100 deep"),
        (cyclic, "contain themselves"),
        (lambda: {"edge_index": torch.zeros(1).expand(2, 10**11)}, "claim 800.0 GB"),
    ],
)
def test_a_small_file_that_unfolds_without_bound_is_refused(path, key, make, cause):
    torch.save(torch.load(path) | {key: make()}, path)
    with pytest.raises(ValueError, match=cause):
        dsp.load(path)


def test_runs_that_share_memory_still_open(path):
    model = dsp.presets.tracker(GRAPH, 3, calibration_steps=0)
    dsp.save(path, model, model.start(X).repeat(10_000))
    assert path.stat().st_size < 200_000 and dsp.load(path)[1].belief.estimate.shape == (10_000, 20)
