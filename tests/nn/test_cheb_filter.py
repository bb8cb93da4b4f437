import copy

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.autograd import gradcheck
from torch_geometric.data import Batch, Data
from torch_geometric.nn import ChebConv

from dsp_torch import ChebFilter, Graph, load, presets, save
from tests import reference
from tests.samples import dense, point_graph, ragged_graph

wide = point_graph()
GRAPHS = {
    "points": point_graph(100),
    "ragged": ragged_graph(1),
    "complete": Graph.from_networkx(nx.complete_graph(70)),
    "even cycle": Graph.from_networkx(nx.cycle_graph(80)),
    "wide weights": Graph(wide.edge_index, np.logspace(0, 6, 2 * wide.num_edges)),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-6)])
def test_cosine_matches_the_eigendecomposition(name, dtype, tolerance):
    graph = GRAPHS[name]
    matrix = ChebFilter(graph).to(dtype)(np.eye(graph.num_nodes))
    assert matrix.dtype == dtype
    np.testing.assert_allclose(matrix, reference.spectral_filter(dense(graph)), atol=tolerance)


def test_sparse_path_matches_stock_chebconv_of_order_20():
    graph = point_graph()
    module, x = ChebFilter(graph).double(), torch.randn(2, 3, 40, dtype=torch.float64)
    stock = module.conv(x[..., None], graph.edge_index, graph.edge_weight, lambda_max=graph.lambda_max)
    assert len(module.conv.lins) == 21
    torch.testing.assert_close(module(x), stock[..., 0], atol=1e-13, rtol=0)


def test_any_response_and_the_identity():
    graph, eye = point_graph(), np.eye(40)
    heat = ChebFilter(graph, lambda eigenvalue: np.exp(-eigenvalue)).double()
    expected = reference.spectral_filter(dense(graph), lambda ratio: np.exp(-ratio * graph.lambda_max))
    np.testing.assert_allclose(heat(eye), expected, atol=1e-12)
    np.testing.assert_array_equal(ChebFilter(graph, "identity")(eye), eye)


def test_an_edgeless_graph_passes_the_signal():
    np.testing.assert_allclose(ChebFilter(Graph([[], []], num_nodes=3))([1.0, 2, 3]), [1, 2, 3], rtol=1e-6)


def test_gradients_of_signal_coefficients_and_edge_weights():
    graph = point_graph(8)
    module = ChebFilter(graph, order=3, learnable=True).double()
    x = torch.randn(2, 8, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x, *_: module(x), (x, *module.parameters()))

    one_way = graph.edge_index[0] < graph.edge_index[1]
    edges, weights = graph.edge_index[:, one_way], graph.edge_weight[one_way].requires_grad_()
    assert gradcheck(lambda w: ChebFilter(Graph(edges, w), order=3).double()(x), weights)


def test_trained_coefficients_survive_a_cast():
    module = ChebFilter(point_graph(), learnable=True)
    module.conv.lins[0].weight.data.fill_(0.25)
    assert module.double().coefficients[0] == 0.25


def test_cache_allows_copying_and_training_after_inference():
    module, x = ChebFilter(point_graph(), learnable=True), torch.randn(40)
    with torch.inference_mode():
        expected = module(x)
    module(x.requires_grad_()).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones(40))  # G is symmetric and passes constants.
    torch.testing.assert_close(copy.deepcopy(module)(x), expected)


def test_construction_leaves_the_random_stream_alone():
    before = torch.get_rng_state()
    ChebFilter(point_graph())
    assert torch.equal(torch.get_rng_state(), before)


def test_the_layer_is_built_around_the_same_weights():
    module = ChebFilter(point_graph(), order=2, learnable=True).double().eval()
    weights, random = dict(module.named_parameters()), torch.get_rng_state()
    assert list(module.state_dict()) == [f"conv.lins.{k}.weight" for k in range(3)]
    with torch.inference_mode():
        layer = module.conv
    assert isinstance(layer, ChebConv) and layer is module.conv and not layer.training
    assert list(module.state_dict()) == list(weights)
    assert all(weight is weights[name] for name, weight in module.named_parameters())
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("response", ["cosine", lambda eigenvalue: np.exp(-eigenvalue / 4)])
def test_a_batch_is_filtered_graph_by_graph(response):
    graphs = [Graph.from_networkx(nx.path_graph(4)), Graph.from_networkx(nx.star_graph(19))]
    both = Graph.from_pyg(
        Batch.from_data_list([Data(edge_index=g.edge_index, num_nodes=g.num_nodes) for g in graphs])
    )
    alone = [ChebFilter(graph, response).double()(np.eye(graph.num_nodes)) for graph in graphs]
    torch.testing.assert_close(ChebFilter(both, response).double()(np.eye(24)), torch.block_diag(*alone))


def test_a_function_follows_trained_edge_weights_even_into_a_file(tmp_path):
    edges, weight = [[0, 1, 2], [1, 2, 3]], torch.ones(3, dtype=torch.float64, requires_grad=True)
    graph = Graph(edges, weight)
    model = presets.paper(graph, 2, window=2, sensing={"response": lambda value: np.exp(-value)}).double()
    assert gradcheck(lambda _: model.sensing(np.eye(4)), weight)
    weight.data *= 2
    save(tmp_path / "state.pt", model, model.start(np.eye(4)))
    for each in model, load(tmp_path / "state.pt")[0]:
        np.testing.assert_allclose(
            each.sensing(np.eye(4)).detach(), expm(-graph.laplacian.toarray()), atol=1e-12
        )


def test_both_listings_of_an_edge_train():
    edges = point_graph(10).edge_index
    weight, x = torch.ones(edges.shape[1], requires_grad=True), torch.eye(10)
    module, optimiser = ChebFilter(Graph(edges, weight), order=4), torch.optim.Adam([weight], 0.05)
    for _ in range(3):
        optimiser.zero_grad()
        (module(x) * torch.arange(10)).square().sum().backward()
        optimiser.step()
    assert (weight != 1).all()
    torch.testing.assert_close(ChebFilter(Graph(edges, weight.detach()), order=4)(x), module(x))


def test_function_transforms_and_compilation():
    graph, x = point_graph(10), torch.randn(2, 10).double()
    module, matrix = ChebFilter(graph).double(), torch.tensor(reference.spectral_filter(dense(graph)))
    torch.testing.assert_close(torch.func.jacrev(module)(x[0]), matrix)
    torch.testing.assert_close(torch.func.vmap(module)(x), x @ matrix)
    fresh = ChebFilter(point_graph(10), order=12).double()
    for whole in False, True:  # The first call finds λmax, which takes SciPy.
        torch.compiler.reset()
        torch.testing.assert_close(torch.compile(fresh, fullgraph=whole, backend="eager")(x), x @ matrix)


def test_a_call_meant_for_the_layer_is_sent_there():
    graph = point_graph(10)
    module = ChebFilter(graph)
    for call in (
        lambda: module(torch.ones(10, 3)),
        lambda: module(torch.ones(10), graph.edge_index),
        lambda: ChebFilter(graph.to_pyg()),
    ):
        with pytest.raises(ValueError, match="ChebFilterConv"):
            call()
