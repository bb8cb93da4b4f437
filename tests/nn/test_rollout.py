"""What every preset promises."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dsp_torch import presets
from dsp_torch._tree import map_tensors
from dsp_torch.nn import AdaptiveEstimator, RecurrentEstimator
from tests import reference
from tests.samples import dense, point_graph, ragged_graph, waves

GRAPH = point_graph()
QUICK = {
    "tracker": {"calibration_steps": 2},
    "paper": {"window": 6, "ista_steps": 10},
    "static1": {"window": 6},
    "static2": {"window": 6},
    "neural": {"width": 4},
    "adaptive": {"width": 4},
}


@pytest.fixture(params=presets.METHODS)
def build(request):
    def build(graph=GRAPH, sensors=4, **options):
        torch.manual_seed(0)
        return presets.build(request.param, graph, sensors, **QUICK[request.param] | options).double()

    return build


def split(graph=GRAPH, steps=5, **options):
    x = torch.tensor(waves(graph, 10 + steps, **options))
    return x[..., :10, :], x[..., 10:, :]


@pytest.mark.parametrize(("runs", "steps"), [((1,), 3), ((2, 2), 3), ((2,), 40)])
def test_batch_equals_loop(build, runs, steps):
    model, (history, field) = build(), split(runs=runs, steps=steps)
    together = model(history, field)
    for run in np.ndindex(runs):
        alone = model(history[run], field[run])
        assert torch.equal(together.positions[run], alone.positions)
        torch.testing.assert_close(together.estimate[run], alone.estimate)


def test_stepping_equals_rollout_and_leaves_states_alone(build):
    model, (history, field) = build(), split()
    result, state = model(history, field), model.start(history)
    for t, snapshot in enumerate(field):
        assert torch.equal(state.positions, result.positions[t])
        readings = model.sensing(snapshot)[state.positions]
        model.step(state, readings + 1)
        estimate, state = model.step(state, readings)
        torch.testing.assert_close(estimate, result.estimate[t])
    assert state.steps == len(field)


@pytest.mark.parametrize("seed", range(4))
def test_moves_are_legal_on_ragged_graphs(build, seed):
    graph, forbidden = ragged_graph(seed), list(range(0, 30, 3))
    result = build(graph, 9, forbidden=forbidden, fixed=[4])(*split(graph, 12, seed=seed))
    path = result.positions.numpy()
    assert all(len(set(row)) == 9 for row in path)
    assert reference.hop_distances(dense(graph))[path[:-1], path[1:]].max() <= 1
    assert not np.isin(path, forbidden).any() and (path[:, 0] == 4).all()
    assert result.estimate.isfinite().all()


@pytest.mark.parametrize("rank", [0, 3])
def test_more_sensors_than_the_history_has_patterns(build, rank):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((16, rank)) @ rng.standard_normal((rank, 40))
    untrained = isinstance(build().estimator, RecurrentEstimator | AdaptiveEstimator)
    if untrained and not rank:
        pytest.skip("a constant history gives the network no statistics")
    with torch.no_grad():
        first, again = (build(sensors=6).float()(x[:8], x[8:]) for _ in range(2))
    assert torch.equal(first.positions, again.positions)
    assert all(len(set(row)) == 6 for row in first.positions.tolist())
    assert (
        np.abs(first.estimate.numpy() - x[8:]).mean() <= (1 if untrained else 0.6) * np.abs(x).mean() + 1e-6
    )


def test_gaps_do_not_spread(build):
    model, (history, field) = build(), split()
    history[2, :9] = history[:, 11] = history[4] = torch.nan
    field[0, [0, 10]] = field[2] = torch.nan
    field.requires_grad_()
    estimate = model(history, field, [0, 10, 20, 30]).estimate
    assert estimate.isfinite().all()
    assert torch.autograd.grad(estimate.sum(), field)[0].isfinite().all()


def test_a_nan_reading_is_a_sensor_less(build):
    history, field = split()
    four, three = build(), build(sensors=3)
    state = four.start(history, [1, 9, 17, 25])
    skipped, _ = four.step(state, [*field[0, :3], torch.nan])
    without, _ = three.step(dataclasses.replace(state, positions=state.positions[:3]), field[0, :3])
    torch.testing.assert_close(skipped, without)


def test_a_sensor_can_report_where_it_really_is(build):
    model, (history, field) = build(), split()
    planned = model.start(history, [1, 9, 17, 25])
    really = dataclasses.replace(planned, positions=torch.tensor([2, 9, 17, 25]))
    reported, expected = model.step(planned, field[0, :4], [2, 9, 17, 25]), model.step(really, field[0, :4])
    assert torch.equal(reported[0], expected[0]) and torch.equal(reported[1].positions, expected[1].positions)


@pytest.mark.parametrize(("module", "data"), [(torch.float32, np.float64), (torch.float64, np.float32)])
def test_dtype_follows_the_module(build, module, data):
    model, x = build().to(module), waves(GRAPH, 10).astype(data)
    assert model(x[:8], x[:7:-1]).estimate.dtype == module
    assert all(t.dtype == module for t in [*model.parameters(), *model.buffers()] if t.is_floating_point())


def test_gradient_of_the_readings(build):
    model, (history, field) = build(), split(steps=3)
    state = model.start(history)
    assert gradcheck(lambda x: model.replay(state, x).estimate, field.requires_grad_(), fast_mode=True)


class NoMetaTensors(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves((args, kwargs))), (
            function
        )
        return function(*args, **(kwargs or {}))


def test_no_tensor_is_made_on_the_default_device(build):
    model, (history, field) = build(fixed=[3]), split()
    history[0, 0] = field[0, 0] = torch.nan
    with torch.device("meta"), NoMetaTensors():
        model(history, field.requires_grad_()).estimate.sum().backward()
    assert field.grad.any()


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"learnable": True}, "waves"),
        ({"learnable": True, "rank": 6}, "skewed"),
        ({"learnable": True}, "no history"),
        ({"recurrent_network": True}, "waves"),
    ],
)
def test_no_path_of_the_tracker_uses_the_default_device(options, kind):
    graph = point_graph(16)
    model, x = presets.tracker(graph, 3, calibration_steps=2, **options), torch.tensor(waves(graph, 23))
    x = (3 * x).exp() if kind == "skewed" else x
    field = x[20:].requires_grad_()
    with torch.device("meta"), NoMetaTensors():
        result = model(None if kind == "no history" else x[:20], field)
        ahead = model.forecast(result.state, 2)
        (result.estimate.sum() + ahead.estimate.sum()).backward()
        whole = model.reconstruct(
            x.masked_fill(x > x.quantile(0.2), torch.nan) if kind == "no history" else x
        )
    # With no history the model is fitted again at each early step, which cuts the readings' gradient.
    assert (model.estimator.offsets.log_noise if kind == "no history" else field).grad.any()
    assert ahead.std.isfinite().all() and whole.estimate.isfinite().all()
    assert (result.state.belief.warp is not None) == (kind == "skewed")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_matches_cpu(build):
    model, inputs = build(), split()
    on_cpu, on_gpu = model(*inputs), copy.deepcopy(model).cuda()(*inputs)
    assert torch.equal(on_gpu.positions.cpu(), on_cpu.positions)
    torch.testing.assert_close(on_gpu.estimate.cpu(), on_cpu.estimate, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": 41}, "sensors=41 .* 40 nodes"),
        ({"sensors": 0}, "sensors .* got 0"),
        ({"forbidden": range(38)}, "sensors=4 .* 2 nodes"),
        ({"forbidden": [40]}, "node 40"),
        ({"forbidden": ["north"]}, "index_of"),
        ({"fixed": [1, 1]}, "node 1 twice"),
        ({"fixed": [1], "forbidden": [1]}, "node 1, which is forbidden"),
        ({"fixed": range(5)}, "5 nodes"),
    ],
)
def test_bad_options_are_named(build, options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"history": np.ones((8, 39))}, r"history .* \[8, 39\]"),
        ({"history": np.full((8, 40), np.nan)}, "nothing but NaN"),
        ({"field": np.ones((2, 5, 40))}, r"field .* \[2, 5, 40\]"),
        ({"field": np.full((5, 40), np.inf)}, r"field is infinite at index \[0, 0\]"),
        ({"positions": [1, 2, 3]}, r"positions .* \[3\]"),
        ({"positions": [1, 2, 3, 3]}, "node 3 twice"),
        ({"positions": [0, 1, 2, 3]}, "node 0, which is forbidden"),
        ({"positions": [2, 3, 4, 5]}, "fixed node 1"),
    ],
)
def test_bad_inputs_are_named(build, change, message):
    inputs = dict(zip(("history", "field"), split(), strict=True)) | change
    with pytest.raises(ValueError, match=message):
        build(forbidden=[0], fixed=[1])(**inputs)


@pytest.mark.parametrize("method", ["tracker", "paper"])
def test_a_long_run_keeps_no_more_than_a_short_one(method):
    graph = point_graph(12)
    model, x = (
        presets.build(method, graph, 2, **QUICK[method] | ({"window": 2} if method == "paper" else {})),
        waves(graph, 1010),
    )
    state, held = model.start(x[:10]), []
    for snapshot in x[10:]:
        estimate, state = model.step(state, snapshot[state.positions])
        if state.steps in (10, 1000):
            held.append([])
            map_tensors(lambda tensor: held[-1].append(tensor.untyped_storage().nbytes()), state)
    assert held[0] == held[1] and estimate.isfinite().all() and estimate.grad_fn is None
