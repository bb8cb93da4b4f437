"""The data sets that come with the package. `NOTICE.md` gives their sources and terms."""

from pathlib import Path
from typing import NamedTuple

from dsp_torch.data.datasets.simulation import SIMULATIONS

_FOLDER = Path(__file__).parent


class Bundled(NamedTuple):
    """A data set's file, and the history length and sensor count used when none is given."""

    path: Path
    history: int
    sensors: int


BUNDLED = {
    "us-weather": Bundled(_FOLDER / "us-weather.npz", history=240, sensors=10),
    "pacific-sst": Bundled(_FOLDER / "pacific-sst.npz", history=24, sensors=10),
}

SIMULATED_STEPS = 2500
SIMULATED_DEFAULTS = {"history": 2000, "sensors": 8}


def is_simulated(source: object) -> bool:
    """Whether `source` names a simulation. A file of that name comes first."""
    return isinstance(source, str) and source in SIMULATIONS and not Path(source).is_file()
