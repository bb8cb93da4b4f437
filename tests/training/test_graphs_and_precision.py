import math

import numpy as np
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader as PyGLoader

from dsp_torch import Graph
from dsp_torch.training import Episode, FieldDataModule, RolloutModule
from tests.samples import point_graph, waves
from tests.training.parts import Nudge

pytestmark = [
    pytest.mark.usefixtures("fields"),
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]
DATA = {"source": "field.npz", "history": 20, "train_steps": 4, "val_steps": 2}
TRACKER = {"calibration_steps": 0, "learnable": True, "correction_network": True}


def pyg(nodes, steps=4):
    graph = point_graph(nodes)
    x = torch.as_tensor(waves(graph, 20 + steps)).T
    return Data(x[:, :20], graph.edge_index, y=x[:, 20:], edge_weight=graph.edge_weight)


@pytest.mark.parametrize(("method", "options"), [("tracker", TRACKER), ("neural", {"width": 4})])
def test_a_pyg_loader_trains_on_several_graphs_and_tests_on_a_new_one(method, options, trainer):
    module, fit, unseen = RolloutModule(3, method, options, truncation=2), trainer(), pyg(22)
    fit.fit(module, PyGLoader([pyg(14), pyg(16), pyg(18)], batch_size=2), PyGLoader([pyg(12)]))
    assert fit.global_step == 4
    weights = {name: value.clone() for name, value in module.state_dict().items()}
    (metrics,) = fit.test(module, PyGLoader([unseen]), verbose=False)

    torch.testing.assert_close(module.state_dict(), weights)
    assert module.rollout.graph.num_nodes == Graph.from_pyg(unseen).num_nodes
    estimate = module.eval()(unseen.x.T, unseen.y.T).estimate
    assert metrics["mse_test"] == pytest.approx((estimate - unseen.y.T).square().mean().item(), rel=1e-3)


def test_fields_whose_episodes_share_a_name_keep_their_own_calibration(trainer):
    graph = point_graph(16)
    x = torch.as_tensor(waves(graph, 24))[None]
    episodes = [Episode(z[:, :20], z[:, 20:], z[:, 20:], "same", graph) for z in (x, x + 100)]
    loader, fit = DataLoader(episodes, batch_size=None), trainer()
    fit.fit(RolloutModule(3, options={"calibration_steps": 0, "correction_network": True}), loader, loader)
    assert fit.callback_metrics["mse_val"] < 10 * x.var()


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "16-true"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("paper", {"learnable": True, "window": 3, "ista_steps": 2}),
        ("tracker", TRACKER),
        ("neural", {"width": 4}),
    ],
)
def test_low_precision_trains(method, options, precision, trainer):
    module, fit = RolloutModule(3, method, options), trainer(precision=precision)
    fit.fit(module, datamodule=FieldDataModule(**DATA, windows=int(method == "neural")))
    assert all(math.isfinite(fit.callback_metrics[f"mse_{stage}"]) for stage in ("train", "val"))
    assert all(weight.isfinite().all() for weight in module.parameters())
    assert any(moments["exp_avg"].any() for moments in fit.optimizers[0].state.values())


def test_clipping_comes_after_unscaling(trainer):
    scaler = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1024.0))
    module, fit = RolloutModule(3, estimator=Nudge(), gradient_clip=1e-3), trainer(plugins=[scaler])
    fit.fit(module, datamodule=FieldDataModule(**DATA))
    (moments,) = fit.optimizers[0].state.values()
    assert moments["exp_avg"].abs().item() == pytest.approx(0.1 * 1e-3, rel=0.01)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_leaves_large_values_as_they_are(precision, trainer):
    graph = point_graph(16)
    np.savez("pressure.npz", x=1e5 + 100 * waves(graph, 26), pos=graph.pos)
    half, full = (
        trainer(precision=each).test(
            RolloutModule(3, options={"calibration_steps": 0}), FieldDataModule("pressure.npz"), verbose=False
        )[0]["mse_test"]
        for each in (precision, "32-true")
    )
    assert half == pytest.approx(full, rel=1e-2)
