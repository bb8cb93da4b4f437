"""What each term of the tracker's model is worth: the held-out error without it, over that with it.

python experiments/ablation.py [TASK ...]

Only the history is used. The other terms are not fitted again, so a ratio of 1 marks an idle one.
"""

import copy
import itertools
import sys

import numpy as np
import torch

from dsp_torch.benchmark import load_task
from dsp_torch.data.datasets.bundled import BUNDLED
from dsp_torch.statespace import fit
from dsp_torch.statespace.fitting.calibration import evaluate
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.geometry import Geometry

AXES = (
    ["fast", "medium", "slow"],
    ["constant", "spread", "anomalies", "changes", "slow averages", "mean and cycle"],
    ["everywhere", "node alone", "far", "near", "along the graph"],
)
OTHERS = ["flow", "drift"]


def without(process, term: str):
    process = copy.deepcopy(process)
    if term in OTHERS:
        getattr(process, term).log_weight.fill_(-30)
    for axis, names in enumerate(AXES):
        if term in names:
            process.kernel.log_factors[1 + axis].view(-1)[names.index(term)] = -30
    return process


@torch.no_grad()
def ratios(task, terms: list[str]) -> list[float]:
    history = torch.tensor(task.x[: task.test_start]).float()
    geometry = Geometry(task.graph, history)
    fitted = fit(history, geometry, task.sensors, task.noise_std, 100, may_warp=False)
    source = DenseHistory(history, geometry, task.noise_std)
    # The walks that come after those which calibration saw.
    episodes = list(
        itertools.islice(source.episodes(float(fitted.setting.frequency), task.sensors), 130, 148)
    )
    episodes = [e._replace(setting=e.setting._replace(selected=fitted.setting.selected)) for e in episodes]

    def error(process) -> float:
        return np.mean(
            [float(evaluate(process, e).errors.square().mean()) * e.setting.unit**2 for e in episodes]
        )

    whole = error(fitted.process)
    return [error(without(fitted.process, term)) / whole for term in terms]


if __name__ == "__main__":
    tasks, terms = (
        [load_task(source) for source in sys.argv[1:] or BUNDLED],
        [*itertools.chain(*AXES), *OTHERS],
    )
    print("| Term |", " | ".join(task.name for task in tasks), "|\n" + "|---" * (1 + len(tasks)) + "|")
    for term, *row in zip(terms, *(ratios(task, terms) for task in tasks), strict=True):
        print(f"| {term} |", " | ".join(f"{ratio:.3f}" for ratio in row), "|")
