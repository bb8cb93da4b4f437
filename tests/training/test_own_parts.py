from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch_geometric.nn import GraphSAGE

import dsp_torch as dsp
from dsp_torch.cli import main
from dsp_torch.training import FieldDataModule, RolloutModule
from tests.training import parts

pytestmark = [
    pytest.mark.usefixtures("fields"),
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]
DATA = {"source": "field.npz", "history": 20, "train_steps": 4, "val_steps": 3}
QUICK = {"calibration_steps": 0}
POINTWISE = {"response": "identity", "order": 0}
MODELS = {
    "estimator": ("Nudge", {"sensors": 3}),
    "scorer": ("Scorer", {"sensors": 3, "options": QUICK}),
    "dictionary": (
        "Dictionary",
        {"sensors": 3, "method": "paper", "options": {"window": 2, "sensing": POINTWISE}},
    ),
    "factory": ("factory", {}),
}


def own_weight(model):
    (weight,) = (weight for weight in model.parameters() if weight.requires_grad)
    return weight.item()


def fit_from_yaml(model, **data):
    recipe = {"model": model, "data": DATA | data, "trainer": {"max_epochs": 1, "logger": False}}
    Path("recipe.yaml").write_text(yaml.safe_dump(recipe))
    assert main(["fit", "--config=recipe.yaml"]) == 0
    return next(Path("runs").rglob("*.ckpt"))


def serve(checkpoint, *words):
    """`start` and `step` must agree with `run`."""
    given = ["field.npz", "--history=20", f"--checkpoint={checkpoint}", *words]
    assert main(["run", *given, "--out=run"]) == main(["start", *given, "--out=live"]) == 0
    result = np.load("run/result.npz")
    nodes = result["positions"][0]
    readings = pd.DataFrame({"node": nodes, "value": np.load("field.npz")["x"][20, nodes]})
    readings.to_csv("readings.csv", index=False)
    assert main(["step", "readings.csv", "--out=live", *words]) == 0
    estimate = pd.read_csv("live/estimate-00001.csv")["estimate"]
    np.testing.assert_allclose(estimate, result["estimate"][0], atol=1e-4)


@pytest.mark.parametrize("part", MODELS)
def test_a_part_trains_from_python(part, trainer):
    name, model = MODELS[part]
    make = getattr(parts, name)
    own = (lambda: make) if part == "factory" else make
    module, fit = RolloutModule(**model, **{part: own()}), trainer()
    fit.fit(module, datamodule=FieldDataModule(**DATA))
    loaded = dsp.load_checkpoint(
        fit.checkpoint_callback.best_model_path, module.rollout.graph, **{part: own()}
    )
    assert own_weight(loaded) == own_weight(module) != 1


@pytest.mark.parametrize("part", MODELS)
def test_a_part_trains_from_yaml_and_serves(part, capsys):
    name, model = MODELS[part]
    checkpoint = fit_from_yaml(model | {part: f"tests.training.parts.{name}"})
    serve(checkpoint, "--recipe=recipe.yaml")
    own = parts.factory if part == "factory" else getattr(parts, name)()
    assert own_weight(dsp.load("live/state.pt", **{part: own})[0]) != 1

    capsys.readouterr()
    assert main(["run", "field.npz", "--history=20", f"--checkpoint={checkpoint}"]) == 2
    assert main(["step", "readings.csv", "--out=live"]) == 2
    assert capsys.readouterr().err.count("--recipe") == 2
    if part == "factory":
        words = ["field.npz", "--history=20", f"--checkpoint={checkpoint}", "--recipe=recipe.yaml"]
        assert main(["run", *words, "--sensors=5"]) == 2
        assert "3 sensors" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text", ["", "model: 3", "{", "model: {scorer: no.such.Class}", "model: {factory: no.f}"]
)
def test_a_bad_recipe_is_named(text, capsys):
    Path("bad.yaml").write_text(text)
    assert main(["run", "field.npz", "--history=20", "--sensors=3", "--recipe=bad.yaml"]) == 2
    assert "bad.yaml" in capsys.readouterr().err


def test_a_network_scorer_trains_beside_any_estimator(trainer):
    torch.manual_seed(0)
    plain = RolloutModule(3, options={"scorer_network": True}, estimator=parts.Nudge())
    neural = RolloutModule(3, "neural", {"scorer_network": True, "width": 4}, tries=32)
    for module in (plain, neural):
        trainer().fit(module, datamodule=FieldDataModule(**DATA))
    assert plain.rollout.estimator.weight != 1
    assert neural.rollout.scorer.network.gate.abs() > 0


def test_arrays_and_networks_in_options_give_a_checkpoint_that_loads(trainer):
    options = QUICK | {"forbidden": np.array([1, 2]), "correction_network": GraphSAGE(9, 4, 1, 1)}
    module, fit = RolloutModule(np.int64(3), options=options), trainer()
    fit.fit(module, datamodule=FieldDataModule(**DATA))
    path, graph = fit.checkpoint_callback.best_model_path, module.rollout.graph
    loaded = dsp.load_checkpoint(path, graph, correction_network=GraphSAGE(9, 4, 1, 1))
    torch.testing.assert_close(loaded.state_dict(), module.rollout.state_dict())
    assert (~loaded.placement.allowed).nonzero().flatten().tolist() == [1, 2]
    with pytest.raises(ValueError, match="correction_network of your own"):
        dsp.load_checkpoint(path, graph)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("neural", {"width": 4}),
        ("tracker", QUICK | {"recurrent_network": True}),
        ("tracker", QUICK | {"recurrent_network": {"class_path": "tests.training.parts.Nudge"}}),
    ],
)
def test_windows_train_a_model_that_serves(method, options):
    model = {"sensors": 3, "method": method, "options": options}
    checkpoint = fit_from_yaml(model, windows=2, others=[{"source": "other.npz"}])
    saved = torch.load(checkpoint, weights_only=True)
    assert saved["global_step"] == 4
    assert all(
        moments["exp_avg"].isfinite().all() for moments in saved["optimizer_states"][0]["state"].values()
    )
    if method == "tracker":  # So that the network has a say, however little it has learnt.
        saved["state_dict"]["rollout.estimator.share"].fill_(0.5)
        torch.save(saved, checkpoint)
    serve(checkpoint, *["--recipe=recipe.yaml"] * len(saved["dsp_torch_own_modules"]))
