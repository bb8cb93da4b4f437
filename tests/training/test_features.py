"""Training with several variables, covariates and edge features."""

import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

import dsp_torch as dsp
from dsp_torch.benchmark.tasks import load_task
from dsp_torch.training import FieldDataModule, RolloutModule, RolloutReport, TrainingReport
from dsp_torch.training.episode import as_episodes
from tests.samples import point_graph, waves

GRAPH = point_graph(20)
RANDOM = np.random.default_rng(0)
WIND, HEIGHT = RANDOM.normal(size=(40, 20, 1)), RANDOM.normal(size=(20, 1))
X = np.stack([waves(GRAPH, 40) + 3 * WIND[..., 0], waves(GRAPH, 40)[::-1]], -1)


class Given(FieldDataModule):
    def __init__(self, x=X, **options):
        super().__init__("given", **{"history": 26, "val_steps": 4, "test_steps": 3} | options)
        graph = dsp.Graph(GRAPH.edge_index, pos=GRAPH.pos, covariates=HEIGHT)
        names = {"variables": ("ozone", "dust")[: 2 * (x.ndim == 3)], "covariate_names": ("height", "wind")}
        self.given = dsp.data.Field(x, graph, covariates=WIND, **names)

    def _load(self):
        return self._cut(self.given)


def adaptive():
    torch.manual_seed(0)
    return RolloutModule(3, "adaptive", {"width": 4}, learning_rate=0.01, truncation=2, exploration=0.3)


@pytest.fixture(autouse=True)
def no_calibration(monkeypatch):
    build = dsp.nn.KalmanEstimator.__init__

    def quick(self, *args, **options):
        build(self, *args, **options)
        self.calibration_steps = 0

    monkeypatch.setattr(dsp.nn.KalmanEstimator, "__init__", quick)


def pyg(x=X[..., 0], **attributes):
    x = torch.tensor(x.copy()).transpose(0, 1)
    return Data(x=x[:, :26], y=x[:, 26:30], edge_index=GRAPH.edge_index, **attributes)


@pytest.mark.parametrize("period", [{"windows": 2, "episode_steps": 4}, {"train_steps": 4}], ids=str)
def test_the_data_sizes_the_network_and_the_checkpoint_remembers(period, trainer, tmp_path):
    module, data = adaptive(), Given(runs=2, add_noise=0.01, **period)
    reports = [TrainingReport(baseline=True), RolloutReport()]
    fit = trainer(logger=TensorBoardLogger(tmp_path), callbacks=reports, enable_checkpointing=False)
    fit.fit(module, data)
    logged = {name: value.item() for name, value in fit.callback_metrics.items()}
    for stage in "train", "val":
        assert logged[f"mse_{stage}/ozone"] != logged[f"mse_{stage}/dust"]
    assert logged["mse_val"] ** 2 == pytest.approx(logged["mse_val/ozone"] * logged["mse_val/dust"], rel=1e-4)
    assert logged["mse_val/ozone"] < 0.25 * np.var(3 * WIND)
    fit.save_checkpoint(tmp_path / "model.ckpt")
    scores = fit.test(module, Given(**period), verbose=False)[0]

    loaded = dsp.load_checkpoint(tmp_path / "model.ckpt", data.graph)
    layers = loaded.estimator.blend.network.cell.feature_inputs
    assert layers.static.any() and layers.changing.any()
    start, stop = data.period_of("test")
    estimate = loaded(X[:start], X[start:stop], covariates=WIND[:stop]).estimate.detach().numpy()
    assert ((estimate - X[start:stop])[..., 1] ** 2).mean() == pytest.approx(
        scores["mse_test/dust"], rel=1e-3
    )
    assert RolloutModule.load_from_checkpoint(tmp_path / "model.ckpt").rollout.variables == 2
    assert dsp.load_checkpoint(tmp_path / "model.ckpt", data.graph, variables=None).variables is None
    with pytest.raises(ValueError, match="trained with 1 static covariates"):
        dsp.load_checkpoint(tmp_path / "model.ckpt", GRAPH)


@pytest.mark.parametrize("period", [{"windows": 2, "episode_steps": 4}, {"train_steps": 4}], ids=str)
def test_training_does_not_depend_on_a_variables_units(period, trainer):
    weights = []
    for scale in 1, 1000:
        module = adaptive().double()
        fit = trainer(limit_val_batches=0, enable_checkpointing=False, precision="64-true")
        fit.fit(module, Given(X * [1, scale], **period))
        weights.append(torch.nn.utils.parameters_to_vector(module.parameters()))
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_a_window_has_the_covariates_of_its_own_steps():
    data = Given(np.repeat(WIND, 2, -1), windows=1, episode_steps=3)
    data.setup()
    (episode,) = data.train_dataloader()
    assert torch.equal(episode.covariates[..., 0], episode.field[..., 0])
    assert np.array_equal(episode.history_covariates, WIND[:26])


def test_pyg_attributes_become_covariates_and_edge_features():
    roads, wind = torch.rand(GRAPH.edge_index.shape[1], 3), torch.rand(20, 30)
    data = pyg(edge_attr=roads, elevation=torch.tensor(HEIGHT[:, 0]), hour=torch.arange(30), wind=wind)
    with warnings.catch_warnings(action="error"):
        (episode,) = as_episodes(data)
    assert np.array_equal(episode.graph.covariates, HEIGHT) and torch.equal(
        episode.graph.edge_attr, roads.double()
    )
    assert episode.covariates[:, 7, 0].tolist() == [26, 27, 28, 29]
    assert torch.equal(episode.history_covariates[..., 1], wind.T[:26].double())
    data.elevation = -data.elevation
    assert np.array_equal(as_episodes(data)[0].graph.covariates, -HEIGHT)
    with pytest.warns(UserWarning, match="district is left out"):
        as_episodes(pyg(district=torch.arange(20)))


def test_one_model_trains_on_any_number_of_variables(trainer):
    features = {"edge_attr": torch.rand(GRAPH.edge_index.shape[1], 3), "hour": torch.arange(30)}
    module, loader = adaptive(), DataLoader([pyg(X, **features), pyg(**features)])
    trainer(enable_checkpointing=False).fit(module, loader)
    assert module.rollout.estimator.blend.network.cell.feature_inputs.edge.any()


@pytest.mark.parametrize("network", ["scorer_network", "recurrent_network"])
def test_the_trackers_networks_train_beside_covariates(network, trainer):
    data = Given(X[..., 0], windows=1, batch_size=1, episode_steps=3)
    fit = trainer(enable_checkpointing=False)
    fit.fit(RolloutModule(3, options={network: True}, learning_rate=0.001), data)
    assert fit.callback_metrics["mse_val"] < 0.25 * np.var(3 * WIND)


def test_an_estimator_says_what_it_cannot_take(trainer):
    def fit(data):
        trainer(enable_checkpointing=False).fit(RolloutModule(3, "neural"), DataLoader([data]))

    with pytest.warns(UserWarning, match="RecurrentEstimator lacks takes_covariates"):
        fit(pyg(hour=torch.arange(30)))
    with pytest.raises(ValueError, match="variables=2, but RecurrentEstimator"):
        fit(pyg(X))


def test_variables_and_covariates_come_from_a_file(tmp_path):
    np.savez(tmp_path / "field.npz", x=X, pos=GRAPH.pos, covariates=WIND, static=HEIGHT)
    data = FieldDataModule(str(tmp_path / "field.npz"), history=30, test_steps=5)
    data.setup()
    (episode,) = data.test_dataloader()
    assert np.array_equal(episode.field[0], X[30:35]) and np.array_equal(episode.covariates, WIND[30:35])
    assert np.array_equal(episode.graph.covariates, HEIGHT)
    with pytest.raises(ValueError, match="a task has one variable"):
        load_task(tmp_path / "field.npz")


def test_variables_and_covariates_are_chosen_by_name(tmp_path):
    rows = [(t, n, *GRAPH.pos[n], *X[t, n], WIND[t, n, 0]) for t, n in np.ndindex(40, 20)]
    np.savetxt(tmp_path / "field.csv", rows, "%.9g", ",", header="time,node,x,y,ozone,dust,wind", comments="")
    data = FieldDataModule(str(tmp_path / "field.csv"), 30, variable=["dust", "ozone"], covariates=["wind"])
    data.setup()
    (episode,) = data.test_dataloader()
    assert list(episode.variable_names) == ["dust", "ozone"]
    np.testing.assert_allclose(episode.field[0], X[30:, :, ::-1], atol=1e-5)
    np.testing.assert_allclose(episode.covariates, WIND[30:], atol=1e-5)
