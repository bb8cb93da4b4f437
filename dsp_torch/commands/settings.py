"""What a run is asked to do. Light to import, since the command line's help shows the defaults."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import yaml

METHOD_NAMES = ("tracker", "paper", "static1", "static2")
"""The first is the default of `run`, and `demo` compares all in this order."""


@dataclass(frozen=True)
class Settings:
    """The flags of `dsp-torch run`. `None` leaves the choice to the data set or the method."""

    data: str
    sensors: int | None = None
    history: int | None = None
    method: str | None = None
    checkpoint: Path | None = None
    hops: float | None = None
    window: int | None = None
    noise_std: float | None = None
    add_noise: float = 0.0
    seed: int = 0
    device: str = "cpu"
    out: Path = Path("runs/run")

    def write(self, path: Path) -> None:
        """Save as YAML that `--config` reads."""
        values = {name: str(v.resolve()) if isinstance(v, Path) else v for name, v in asdict(self).items()}
        if self.hops == math.inf:
            values["hops"] = "inf"
        given = {name.replace("_", "-"): value for name, value in values.items() if value is not None}
        path.write_text(yaml.safe_dump(given, sort_keys=False, allow_unicode=True), encoding="utf-8")
