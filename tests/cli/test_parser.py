import math

import pytest

from dsp_torch.cli.parser import run_settings
from dsp_torch.commands.settings import Settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_config(tmp_path, encoding):
    path = tmp_path / "run.yaml"
    path.write_text("data: é.npz\nsensors: 3\nhops: .inf\nadd_noise: 1e-2\nwindow: null\nseed: 5\n", encoding)
    settings = run_settings({"config": path, "seed": 0, "sensors": None})
    assert settings == Settings("é.npz", sensors=3, hops=math.inf, add_noise=0.01, seed=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sensor: 3", "'sensor'"),
        ("sensors: 2.5", "'2.5'"),
        ("hops: [1]", "single"),
        ("- 1", "lines"),
        ("a: [", ""),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, message):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"run\.yaml: .*{message}"):
        run_settings({"config": tmp_path / "run.yaml"})
