import math

import pytest

from dsp_torch.cli.parser import parse
from dsp_torch.cli.settings import Settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_config(tmp_path, encoding):
    path = tmp_path / "run.yaml"
    path.write_text("data: é.npz\nsensors: 3\nhops: .inf\nadd_noise: 1e-2\nwindow: null\nseed: 5\n", encoding)
    settings = parse(["run", f"--config={path}", "--seed=0"])[1]["given"]
    assert settings == Settings("é.npz", sensors=3, hops=math.inf, add_noise=0.01, seed=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sensor: 3", "'sensor'"),
        ("sensors: 2.5", "'2.5'"),
        ("sensors: [1, 2]", "sensors cannot be"),
        ("- 1", "lines"),
        ("a: [", ""),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, message):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"run\.yaml: .*{message}"):
        parse(["run", f"--config={tmp_path / 'run.yaml'}"])


def test_written_settings_read_back(tmp_path):
    words = "run a.csv b.csv --columns time=day time=clock x=E --select k=007 --every 1h"
    words += " --budget 800,inf --read-en-route --bases 007 --return-every 4 --no-directed"
    words += " --hops 1,inf --forbidden 007 no --region 30 52 -144 -110 --distances --edges"
    given = parse([*words.split(), str(tmp_path / "e.csv"), f"--out={tmp_path}"])[1]["given"]
    given.write(tmp_path / "run.yaml")
    assert parse(["run", f"--config={tmp_path / 'run.yaml'}"])[1]["given"] == given
    assert given.reading["columns"] == {"time": ["day", "clock"], "x": "E"}
    assert given.hops == [1, math.inf] and given.forbidden == ["007", "no"]
