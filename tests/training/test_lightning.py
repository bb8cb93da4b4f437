"""Resuming, reloading and predicting in Lightning's usual ways."""

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch_geometric.loader import DataLoader

from dsp_torch.training import FieldDataModule, RolloutModule
from tests.samples import point_graph, waves
from tests.training import parts

pytestmark = [
    pytest.mark.usefixtures("fields"),
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]


def data():
    return FieldDataModule("field.npz", val_steps=2, windows=2, episode_steps=2)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("validate_every", [1, 2])
def test_last_ckpt_is_the_last_epoch_and_resumes_with_new_windows(trainer, validate_every):
    windows = []

    class Spy(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            windows.append(tuple(batch.first_step.tolist()))

    def fit(epochs, path=None):
        torch.manual_seed(0)
        keep = ModelCheckpoint("kept", "best", monitor="epoch", save_last=True)  # It never improves.
        fitter = trainer(max_epochs=epochs, callbacks=[Spy(), keep], check_val_every_n_epoch=validate_every)
        fitter.fit(RolloutModule(factory=parts.factory), data(), ckpt_path=path)
        return [torch.load(f"kept/{name}.ckpt")["epoch"] for name in ("best", "last")]

    assert fit(3) == [validate_every - 1, 2]
    assert fit(5, "kept/last.ckpt") == [validate_every - 1, 4]
    assert len(set(windows)) == len(windows) == 10


def test_a_reloaded_module_runs_in_its_own_precision(trainer):
    fit, module = trainer(precision="64-true"), RolloutModule(3, "neural", {"width": 4})
    fit.fit(module, fields := data())
    path, x = fit.checkpoint_callback.best_model_path, torch.as_tensor(fields.field.x)
    reloaded = RolloutModule.load_from_checkpoint(path)
    torch.testing.assert_close(reloaded(x[:20], x[20:]).estimate, module(x[:20], x[20:]).estimate)
    assert trainer().test(reloaded, data()) and reloaded.rollout.dtype == torch.float64

    graph = point_graph(12)
    elsewhere, x = RolloutModule.load_from_checkpoint(path, graph=graph), waves(graph, 8)
    assert elsewhere(x[:6], x[6:]).estimate.shape == (2, 12)
    with pytest.raises(ValueError, match=r"not been built.*sensors=25"):
        RolloutModule.load_from_checkpoint(path, sensors=25)(x[:6], x[6:])


def test_predict_gives_the_test_period_or_each_graph_of_a_batch(trainer):
    module = RolloutModule(3, "neural", {"width": 4})
    (output,) = trainer().predict(module, fields := data())
    x = torch.as_tensor(fields.field.x)
    expected = module(x[None, :22], x[None, 22:])
    for name in ("estimate", "std", "positions"):
        torch.testing.assert_close(output[name], getattr(expected, name))

    graphs = [point_graph(nodes).to_pyg() for nodes in (12, 14)]
    for graph in graphs:
        graph.x, graph.y = torch.randn(graph.num_nodes, 9).split([6, 3], 1)
    (outputs,) = trainer().predict(module, DataLoader(graphs, batch_size=2))
    assert [each["estimate"].shape for each in outputs] == [(1, 3, 12), (1, 3, 14)]
