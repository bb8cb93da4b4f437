"""What a command is asked to do. Light to import, since the command line's help shows the defaults."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import yaml

UNTRAINED_METHODS = ("tracker", "paper", "static1", "static2")
"""Those that need no checkpoint. The first is the default of `run`, and `demo` keeps this order."""

METHOD_NAMES = (*UNTRAINED_METHODS, "neural", "adaptive")

DEMO_FOLDER, RUN_FOLDER = Path("runs/demo"), Path("runs/run")
LIVE_FOLDER, MAP_FOLDER = Path("runs/live"), Path("runs/map")
STATE_NAME = "state.pt"
DRAWS = 200


@dataclass(frozen=True)
class Settings:
    """The flags of `run`, `start` and `map`. `None` leaves the choice to the data set or the method.

    Attributes:
        data: One source or several; none where `start` has only a graph.
        limit: As it was typed, `VALUE` or `VARIABLE=VALUE`.
        peak: A variable's name, or `True` for the only one.
        reading: The flags that go to `read_field`.
    """

    data: str | list[str]
    sensors: int | None = None
    history: int | None = None
    method: str | None = None
    checkpoint: Path | None = None
    recipe: Path | None = None
    hops: float | list[float] | None = None
    window: int | None = None
    noise_std: float | list[float | None] | None = None
    reference: list[str] | None = None
    bounds: list[float | None] | None = None
    move_cost: float | None = None
    forbidden: list[str] | None = None
    fixed: list[str] | None = None
    positions: list[str] | None = None
    budget: float | list[float] | None = None
    read_en_route: bool | None = None
    bases: list[str] | None = None
    return_every: int | None = None
    u_turns: bool | None = None
    priority: Path | None = None
    limit: str | None = None
    peak: str | bool | None = None
    below: bool | None = None
    samples: int | None = None
    add_noise: float = 0.0
    seed: int = 0
    device: str = "cpu"
    out: Path = RUN_FOLDER
    reading: dict[str, Any] = field(default_factory=dict)

    def write(self, path: Path) -> None:
        """Save as YAML that `--config` reads."""
        values = asdict(self)
        values |= values.pop("reading")
        given = {name.replace("_", "-"): _plain(value) for name, value in values.items() if value is not None}
        path.write_text(yaml.safe_dump(given, sort_keys=False, allow_unicode=True), encoding="utf-8")


@dataclass(frozen=True)
class Live:
    """The flags of the commands that work on a state file."""

    state: Path
    out: Path
    device: str = "cpu"
    recipe: Path | None = None


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, dict):
        return value
    if isinstance(value, Path):
        return str(value.resolve())
    return "inf" if value == math.inf else None if value == -math.inf else value
