"""Fields with a split and a noise level, for the accuracy experiments.

A case file is an .npz as for `dsp-torch run`, with `history` and `noise_std` beside `x`, and optionally
`truth` (`x` without its noise), `sensors` and `hops`.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsp_torch import Graph
from dsp_torch.data import read_field
from dsp_torch.data.bundled import BUNDLED


@dataclass
class Case:
    name: str
    graph: Graph
    x: np.ndarray
    truth: np.ndarray
    history: int
    noise_std: float
    sensors: int = 10
    hops: int = 1
    units: str = ""

    def mse(self, estimate):
        return float(np.nanmean((np.asarray(estimate) - self.truth[self.history :]) ** 2))


def load_case(source: str) -> Case:
    field = read_field(source)
    if source in BUNDLED:
        history, sensors = BUNDLED[source].history, BUNDLED[source].sensors
        noise = 0.1 * float(np.nanmean(np.nanstd(field.x[:history], axis=0)))
        x = field.x + np.random.default_rng(0).normal(0, noise, field.x.shape)
        return Case(source, field.graph, x, field.x, history, noise, sensors, units=field.units)
    with np.load(source) as file:
        if not {"history", "noise_std"} <= set(file):
            raise SystemExit(f"{source} needs the arrays history and noise_std")
        numbers = {
            key: file[key].item() for key in ("history", "noise_std", "sensors", "hops") if key in file
        }
        truth = file.get("truth", field.x)
        return Case(Path(source).stem, field.graph, field.x, truth, **numbers, units=field.units)
