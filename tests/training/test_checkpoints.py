import io
import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
import yaml

from dsp_torch.cli import main
from dsp_torch.training import FieldDataModule, RolloutModule

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
FIXTURES = Path(__file__).parents[1] / "storage/fixtures"
DATA = {"source": "field.npz", "history": 20, "train_steps": 4, "test_steps": 2}
FLAGS = [*(f"--data.{name}={value}" for name, value in DATA.items()), "--trainer.enable_progress_bar=false"]
CLASS = {"class_path": "marker.Part"}


@pytest.fixture(autouse=True)
def checkpoint(fields, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("marker.py").write_text("from torch.nn import Identity as Part\ndef build(graph): ...")
    shutil.copy(FIXTURES / "paper-checkpoint-1.ckpt", "good.ckpt")
    yield torch.load("good.ckpt", weights_only=True)
    assert sys.modules.pop("marker", None) is None


def refused_everywhere(path, cause, trainer, capsys):
    for command in ("fit", "test"):
        assert main([command, *FLAGS, f"--ckpt_path={path}"]) == 2
        assert cause in capsys.readouterr().err
    with pytest.raises(ValueError, match=cause):
        RolloutModule.load_from_checkpoint(path)
    for run in (trainer().fit, trainer().test):
        module = RolloutModule(2, "paper", {"learnable": True})
        with pytest.raises(ValueError, match=cause):
            run(module, datamodule=FieldDataModule(**DATA), ckpt_path=path)


@pytest.mark.parametrize("fault", ["flipped", "cut", "empty", "newer", "settings"])
def test_a_bad_file_is_refused(fault, checkpoint, trainer, capsys):
    data = bytearray(Path("good.ckpt").read_bytes())
    data[data.index(b"learning_rate")] ^= 16
    Path("flipped").write_bytes(data)
    Path("cut").write_bytes(data[: len(data) // 2])
    Path("empty").touch()
    torch.save(checkpoint | {"dsp_torch_checkpoint": 9}, "newer")
    torch.save(checkpoint | {"hyper_parameters": 3}, "settings")
    refused_everywhere(fault, "format 9" if fault == "newer" else "damaged", trainer, capsys)


def test_a_url_is_refused_and_a_file_named_like_one_is_read(trainer, capsys, monkeypatch):
    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", download := Mock())
    refused_everywhere("https://host.invalid/a.ckpt", "is a URL", trainer, capsys)
    shutil.copy("good.ckpt", "http.ckpt")
    assert main(["test", *FLAGS, "--ckpt_path=http.ckpt"]) == 0
    assert RolloutModule.load_from_checkpoint("http.ckpt").method == "paper"
    download.assert_not_called()


@pytest.mark.parametrize(
    "options",
    [{"scorer": CLASS}, {"scorer": '{"\\x63lass_path": marker.Part}'}, {"factory": "marker.build"}],
)
def test_options_that_name_code_are_refused(options, checkpoint, trainer, capsys):
    checkpoint["hyper_parameters"]["options"] |= options
    torch.save(checkpoint, "other.ckpt")
    refused_everywhere("other.ckpt", "names code", trainer, capsys)


def test_other_names_of_code_are_ignored(checkpoint):
    names = {"_instantiator": "marker.build", "_class_path": "marker.Part"}
    checkpoint["hyper_parameters"] |= names | {"factory": "marker.build", "scorer": CLASS}
    torch.save(checkpoint | {"hparams": names, "datamodule_hyper_parameters": names}, "other.ckpt")
    assert main(["test", *FLAGS, "--ckpt_path=other.ckpt"]) == 0
    assert not RolloutModule.load_from_checkpoint(io.BytesIO(Path("other.ckpt").read_bytes())).own_parts


def test_flags_and_configs_win_and_the_checkpoint_fills_in_the_rest(capsys, monkeypatch):
    models = []
    monkeypatch.setattr(RolloutModule, "on_test_start", lambda self: models.append(self))
    Path("recipe.yaml").write_text("model: {tries: 7, options: {hops: 2}}")
    words = ["test", *FLAGS, "--ckpt_path=good.ckpt"]
    assert main([*words, "--config=recipe.yaml", "--model.sensors=5", "--model.options.gamma=0.5"]) == 0
    (model,) = models
    assert (model.rollout.sensors, model.tries, model.method, model.truncation) == (5, 7, "paper", 2)
    assert model.options == {"window": 3, "ista_steps": 2, "learnable": True, "hops": 2, "gamma": 0.5}
    assert [
        value for name, value in model.state_dict().items() if name.endswith("gamma") and "initial" in name
    ] == [0.5]
    saved = yaml.safe_load(next(Path("runs").rglob("config.yaml")).read_text())["model"]
    assert (saved["method"], saved["options"]) == ("paper", model.options)

    assert main([*words, "--model.method=neural"]) == main([*words, "--model.options.ista_steps=3"]) == 2
    message = capsys.readouterr().err
    assert "holds paper" in message and "size mismatch" in message


@pytest.mark.parametrize("method", ["paper", "tracker"])
def test_released_checkpoints_resume_and_test(method):
    words = [*FLAGS, f"--ckpt_path={FIXTURES / f'{method}-checkpoint-1.ckpt'}", "--trainer.max_epochs=4"]
    assert main(["fit", *words]) == main(["test", *words]) == 0
    assert list(Path("runs").rglob("epoch=3*.ckpt"))


def test_a_folder_that_cannot_be_written_is_refused_before_training(capsys, monkeypatch):
    monkeypatch.setattr(RolloutModule, "training_step", lambda self, batch: pytest.fail("it trained"))
    words = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.dirpath=field.npz/kept"]
    assert main(["fit", *FLAGS, "--ckpt_path=good.ckpt", *words]) == 2
    assert "cannot write to" in capsys.readouterr().err
