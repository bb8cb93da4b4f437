import sys
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dsp_torch import Graph, load_checkpoint, presets
from dsp_torch.data.synthetic import sensor_graph
from dsp_torch.training.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = ["--model.sensors=3", "--data.source=bandlimited", "--data.num_nodes=30"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_config_logs_the_masked_error_of_the_preset_and_its_paths(tmp_path):
    generator = np.random.default_rng(0)
    x, graph = generator.normal(size=(11, 30)), Graph.from_points(generator.random((30, 2)))
    x[7, :4] = np.nan
    np.savez("field.npz", x=x, pos=graph.pos, edge_index=graph.edge_index, edge_weight=graph.edge_weight)
    model = presets.paper(graph, 10, window=5, gamma=1e-3, eta=1.0).double()
    squares = (model(x[:5], x[5:]).estimate.numpy() - x[5:]) ** 2

    overrides = ["--data.source=field.npz", "--data.num_nodes=null", "--data.add_noise=0", "--data.runs=1"]
    assert main(["test", "--config", str(CONFIGS / "sea.yaml"), *overrides]) == 0

    (folder,) = tmp_path.glob("runs/*/version_0")
    events = EventAccumulator(str(folder)).Reload()
    np.testing.assert_allclose([e.value for e in events.Scalars("mse")], np.nanmean(squares, 1), rtol=1e-5)
    assert events.Scalars("mse_test")[0].value == pytest.approx(np.nanmean(squares), rel=1e-5)
    assert "trajectories/test" in events.Tags()["images"]
    assert {"config.yaml", "mse.png", "trajectories.png"} <= {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["test", "--config", "absent.yaml"], "absent.yaml"),
        (["test", *SMALL, "--model.sensors=many"], "many"),
        (["test", *SMALL, "--model.sensors=31"], "sensors=31"),
        (["test", *SMALL, "--model.method=best"], "'best'"),
        (["test", *SMALL, "--model.options={hop: 1}"], "'hop'"),
        (["test", *SMALL, "--data.source=absent.nc"], "absent.nc"),
        (["fit", "--config", "fit-nothing"], "the recipes are bandlimited"),
        (["test", *SMALL, "--data.source=plumes", "--data.neighbours=3"], "neighbours=6"),
        (["fit", *SMALL], "nothing to train"),
    ],
)
def test_bad_input_gives_status_2_and_a_short_message(arguments, cause, capsys):
    assert main(arguments) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert len(message.splitlines()) < 15


@pytest.mark.parametrize("words", [["--config", "sea"], ["--config=configs/sea.yaml"], ["-c", "sea.yaml"]])
def test_a_shipped_recipe_is_found_by_name(words, capsys):
    with pytest.raises(SystemExit):
        main(["test", *words, "--print_config"])
    assert "source: pacific-sst" in capsys.readouterr().out


def test_a_file_takes_precedence_over_a_shipped_recipe(capsys):
    Path("sea.yaml").write_text("data: {source: mine.npz}")
    with pytest.raises(SystemExit):
        main(["test", "--config=sea.yaml", "--print_config"])
    assert "source: mine.npz" in capsys.readouterr().out


OWN_SCORER = """
import torch


class Scorer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))

    def forward(self, belief, positions, candidates):
        return self.weight * belief.std.gather(-1, candidates.nodes)
"""


def test_a_scorer_in_the_working_directory_trains_and_has_to_be_named_again(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    Path("own_scorer.py").write_text(OWN_SCORER)
    periods = ["--data.train_steps=4", "--data.val_steps=2", "--data.test_steps=2", "--trainer.max_epochs=1"]
    model = ["--model.scorer=own_scorer.Scorer", "--model.options.calibration_steps=2"]
    assert main(["fit", *SMALL, *periods, *model]) == 0
    path = capsys.readouterr().out.split("The trained model is in ")[1].strip()

    assert main(["test", "--config=runs/lightning_logs/version_0/config.yaml", f"--ckpt_path={path}"]) == 0
    graph, scorer = sensor_graph(20), sys.modules["own_scorer"].Scorer()
    assert load_checkpoint(path, graph, scorer=scorer).scorer.weight != 1
    with pytest.raises(ValueError, match="trained with a scorer of your own"):
        load_checkpoint(path, graph)
