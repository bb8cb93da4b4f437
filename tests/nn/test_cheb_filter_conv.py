import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, grad, jacfwd, jacrev, vmap
from torch_geometric.data import Batch, Data
from torch_geometric.nn import ChebConv, Sequential
from torch_geometric.nn.inits import reset

from dsp_torch import Graph
from dsp_torch.nn import ChebFilterConv
from tests import reference
from tests.samples import dense, point_graph, ragged_graph

GRAPHS = {
    "points": point_graph(60),
    "ragged": ragged_graph(1),
    "star": Graph.from_networkx(nx.star_graph(19)),
    "long path": Graph.from_networkx(nx.path_graph(150)),
    "complete": Graph.from_networkx(nx.complete_graph(12)),
    "odd cycle": Graph.from_networkx(nx.cycle_graph(41)),
    "pair": Graph([[0], [1]], [1e-9]),
    "heavy": Graph(point_graph().edge_index, 1e6 * point_graph().edge_weight),
    "edgeless": Graph([[], []], num_nodes=3),
    "one node": Graph([[], []], num_nodes=1),
}


def batch_of(graphs, channels=3):
    generator = torch.Generator().manual_seed(0)
    features = [torch.randn(g.num_nodes, channels, generator=generator).double() for g in graphs]
    pairs = zip(features, graphs, strict=True)
    return Batch.from_data_list([Data(x, g.edge_index, edge_weight=g.edge_weight) for x, g in pairs])


def expected(graphs, x, response=lambda eigenvalues, top: np.cos(np.pi / 2 * eigenvalues / top)):
    outputs = []
    for graph, own in zip(graphs, x.split([g.num_nodes for g in graphs], -2), strict=True):
        values, modes = np.linalg.eigh(np.diag(dense(graph).sum(1)) - dense(graph))
        outputs.append(modes * response(values, values[-1] or 1) @ modes.T @ own.numpy())
    return np.concatenate(outputs, -2)


def small():
    data = batch_of([point_graph(7), point_graph(6, seed=1)], 2)
    return data.x, data.edge_index, data.edge_weight, data.batch


@pytest.mark.parametrize("names", [*([name] for name in GRAPHS), list(GRAPHS)], ids="+".join)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_each_graph_matches_its_own_eigendecomposition(names, dtype, tolerance):
    graphs = [GRAPHS[name] for name in names]
    data = batch_of(graphs)
    y = ChebFilterConv().to(dtype)(data.x.to(dtype), data.edge_index, data.edge_weight, data.batch)
    assert y.dtype == dtype
    np.testing.assert_allclose(y, expected(graphs, data.x), atol=tolerance)


@pytest.mark.parametrize("exp", [np.exp, torch.exp])
def test_a_function_of_the_eigenvalues_suits_each_graph(exp):
    graphs = [GRAPHS[name] for name in ("points", "star", "edgeless")]
    data = batch_of(graphs)
    y = ChebFilterConv(lambda values: exp(-values / 4)).double()(
        data.x, data.edge_index, data.edge_weight, data.batch
    )
    np.testing.assert_allclose(y, expected(graphs, data.x, lambda values, _: np.exp(-values / 4)), atol=1e-10)


def test_it_equals_pygs_own_forward_with_leading_dimensions():
    (_, edges, weight, batch), conv = small(), ChebFilterConv(learnable=True).double()
    x, top = torch.randn(2, 3, 13, 1).double(), torch.tensor([5.0, 7.0]).double()
    assert isinstance(conv, ChebConv) and len(conv.lins) == 21
    torch.testing.assert_close(
        conv(x, edges, weight, batch, top), ChebConv.forward(conv, x, edges, weight, batch, top)
    )


def test_an_edge_listed_one_way_acts_both_ways():
    graph, x = point_graph(), torch.eye(40).double()
    kept = (graph.edge_index[0] < graph.edge_index[1]) | (graph.edge_index[0] > 30)
    y = ChebFilterConv().double()(x, graph.edge_index[:, kept], graph.edge_weight[kept])
    np.testing.assert_allclose(y, reference.spectral_filter(dense(graph)), atol=1e-11)


@pytest.mark.parametrize("response", ["cosine", lambda v: np.exp(-v), lambda v: torch.exp(-v)])
def test_gradients_include_each_graphs_lambda_max(response):
    (x, edges, weight, batch), conv = small(), ChebFilterConv(response, 4, learnable=True).double()
    inputs = x.requires_grad_(), weight.requires_grad_(), *conv.parameters()
    assert gradcheck(lambda x, weight, *_: conv(x, edges, weight, batch), inputs)


def test_second_derivatives_with_lambda_max_given():
    (x, edges, weight, batch), conv = small(), ChebFilterConv(order=3).double()
    inputs = x.requires_grad_(), weight.requires_grad_(), torch.tensor([5.0, 6]).double().requires_grad_()
    assert gradgradcheck(lambda x, weight, top: conv(x, edges, weight, batch, top), inputs, fast_mode=True)


def test_function_transforms_agree_with_autograd():
    (x, edges, weight, batch), conv = small(), ChebFilterConv(order=4, learnable=True).double()

    def layer(x, weight):
        return conv(x, edges, weight, batch)

    jacobians = torch.autograd.functional.jacobian(layer, (x, weight))
    for transform in jacrev, jacfwd:
        torch.testing.assert_close(transform(layer, (0, 1))(x, weight), jacobians)
    weights = torch.stack([weight, weight**2])
    torch.testing.assert_close(
        vmap(layer, (None, 0))(x, weights), torch.stack([layer(x, w) for w in weights])
    )

    def loss(parameters, x):
        return functional_call(conv, parameters, (x, edges, weight, batch)).square().sum()

    per_sample = vmap(grad(loss), (None, 0))(dict(conv.named_parameters()), torch.stack([2 * x, x]))
    layer(x, weight).square().sum().backward()
    torch.testing.assert_close(per_sample["lins.3.weight"][1], conv.lins[3].weight.grad)


def test_it_compiles_as_one_graph():
    (x, edges, weight, batch), conv = small(), ChebFilterConv(order=2).double()
    weight.requires_grad_()
    outputs = [
        f(x, edges, weight, batch) for f in (conv, torch.compile(conv, fullgraph=True, backend="aot_eager"))
    ]
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), weight) for y in outputs))


def test_it_works_in_sequential_and_survives_copying():
    inputs, conv = small(), ChebFilterConv().double()
    model = Sequential("x, edge_index, w, batch", [(conv, "x, edge_index, w, batch -> x"), torch.nn.ReLU()])
    torch.testing.assert_close(model(*inputs), conv(*inputs).relu())
    for twin in copy.deepcopy(conv), pickle.loads(pickle.dumps(conv)):
        torch.testing.assert_close(twin(*inputs), conv(*inputs))


def test_reset_returns_to_the_response_and_repr_shows_what_was_learned():
    conv = ChebFilterConv([0.5, 0.25], learnable=True)
    conv.lins[1].weight.data += 1
    assert (
        repr(conv) == "ChebFilterConv(response='custom', order=1, learnable=True, coefficients=[0.5, 1.25])"
    )
    reset(conv)
    assert conv.coefficients.tolist() == [0.5, 0.25]


def test_it_leaves_the_random_stream_alone():
    inputs, before = small(), torch.get_rng_state()
    ChebFilterConv()(*inputs)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": torch.ones(13)}, "one channel"),
        ({"x": torch.ones(5, 2), "batch": None}, "x has 5 nodes"),
        ({"edge_weight": torch.ones(3)}, "edge_weight must have shape"),
        ({"edge_weight": small()[2] * torch.nan}, "NaN"),
        ({"batch": torch.tensor(6.0)}, "lambda_max by keyword"),
        ({"batch": torch.arange(13)}, "different graphs"),
        ({"batch": None, "lambda_max": torch.ones(2)}, "one for each graph"),
    ],
)
def test_bad_input_is_named(change, message):
    inputs = dict(zip(("x", "edge_index", "edge_weight", "batch"), small(), strict=True))
    with pytest.raises(ValueError, match=message):
        ChebFilterConv()(**inputs | change)
