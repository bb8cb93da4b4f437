"""python experiments/synthetic.py --config configs/bandlimited.yaml"""

import numpy as np
from comparison import compare, draw_data, print_table, run_script
from figures import error_curves, map_grid, save
from jsonargparse import Namespace

from dsp_torch.report import Canvas

SHOWN_TIMES = (6, 10, 14)  # The paper counts from 1.


def main(settings: Namespace) -> None:
    """Compare the four methods on a synthetic signal."""
    draws = draw_data(settings)
    results = compare(draws, settings.model)
    print_table(results)

    data = draws[0]
    stem = f"{data.source}-{data.add_noise:.2f}"
    title = f"{data.source}, noise of deviation {data.add_noise:.2f}"
    save(error_curves(results, "", title), settings.out / f"{stem}-mse.png")

    truth = data.field.x[data.test_start :]
    rows = {"Truth": (truth, None)}
    rows |= {label: (first.estimate, first.positions) for label, (first, *_) in results.items()}
    steps = {t - 1: f"Step {t - 1} (t = {t})" for t in np.minimum(SHOWN_TIMES, len(truth))}
    maps = map_grid(Canvas(data.graph), rows, steps, "Signal", vmin=truth.min(), vmax=truth.max())
    save(maps, settings.out / f"{stem}-maps.png")


if __name__ == "__main__":
    run_script(main, "bandlimited.yaml")
