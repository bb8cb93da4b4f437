"""python experiments/sensor_sweep.py [--data.source FILE.nc --data.region '[30, 52, -144, -110]']"""

import numpy as np
from comparison import evaluate, mean_and_spread, run_script
from figures import save
from jsonargparse import Namespace
from matplotlib.figure import Figure
from sea import draw_sea

SENSORS = (3, 5, 10, 15, 20)


def main(settings: Namespace) -> None:
    """The sea-temperature error of the paper's method with different numbers of sensors."""
    draws, model = draw_sea(settings), settings.model
    print(" K  MSE ± sd over graphs")
    errors = []
    for sensors in SENSORS:
        mean, spread = mean_and_spread([evaluate(d, model.method, sensors, model.options) for d in draws])
        print(f"{sensors:2}  {mean:.4f} ± {spread:.4f}", flush=True)
        errors.append((mean, spread))

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(SENSORS, *np.transpose(errors), marker="o", capsize=3)
    axes.set(xlabel="Sensors, K", ylabel="Mean MSE", xticks=SENSORS, yscale="log", title="Sea temperature")
    axes.grid(alpha=0.3, which="both")
    save(figure, settings.out / "sensor-sweep.png")


if __name__ == "__main__":
    run_script(main, "sea.yaml")
