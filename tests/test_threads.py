import pytest
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the limits are set.
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import dsp_torch as dsp
from dsp_torch._threads import one_thread
from dsp_torch.nn import rollout
from dsp_torch.statespace.fitting import calibration
from tests.samples import point_graph, waves


def counts():
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return {torch.get_num_threads(), *blas}


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    with threadpool_limits(2, "blas"):
        torch.set_num_threads(2)
        yield
        torch.set_num_threads(before)


def test_the_settings_return_after_an_error():
    with pytest.raises(KeyError), one_thread():
        assert counts() == {1}
        raise KeyError
    assert counts() == {2}


def test_the_settings_return_after_calls_that_overlap():
    first, second = one_thread(), one_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert counts() == {2}


@pytest.mark.parametrize(("limit", "threads"), [(21, 1), (20, 2)])
def test_only_large_graphs_keep_their_threads_and_calibration_never_does(limit, threads, monkeypatch):
    graph, seen, whiten = point_graph(20), {}, calibration.whiten
    model, x = dsp.presets.tracker(graph, 2, calibration_steps=2), waves(graph, 10)
    monkeypatch.setattr(rollout, "_NODES_FOR_THREADS", limit)
    monkeypatch.setattr(calibration, "whiten", lambda *args: seen.update(fit=counts()) or whiten(*args))
    model.estimator.register_forward_hook(lambda *_: seen.update(step=counts()))
    model(x[:8], x[8:])
    assert seen == {"fit": {1}, "step": {threads}}
    assert counts() == {2}
