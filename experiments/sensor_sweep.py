"""python experiments/sensor_sweep.py [--data.source FILE.nc --data.region '[30, 52, -144, -110]']"""

import numpy as np
from comparison import curves, evaluate, mean_and_spread, run_script
from figures import save
from jsonargparse import Namespace
from matplotlib.figure import Figure
from sea import draw_sea

SENSORS = (3, 5, 10, 15, 20)


def main(settings: Namespace) -> None:
    """The sea-temperature error of the paper's method with different numbers of sensors."""
    draws, model = draw_sea(settings), settings.model
    print(" K  MSE on each graph; mean ± sd")
    errors = []
    for sensors in SENSORS:
        outcomes = [evaluate(data, model.method, sensors, model.options) for data in draws]
        errors.append(np.nanmean(curves(outcomes), axis=1))
        each = " ".join(f"{mse:.3g}" for mse in errors[-1])
        print(f"{sensors:2}  {each}; {mean_and_spread(errors[-1], '.3g')}", flush=True)

    # With few sensors the error can grow without bound, which would flatten the rest of one chart.
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    for axes, first, scale in zip(figure.subplots(1, 2), (0, 2), ("log", "linear"), strict=True):
        axes.plot(SENSORS[first:], errors[first:], ".", color="0.6")
        axes.plot(SENSORS[first:], np.mean(errors[first:], axis=1), marker="o")
        axes.set(xlabel="Sensors, K", ylabel="MSE", xticks=SENSORS[first:], yscale=scale)
        axes.grid(alpha=0.3)
    figure.suptitle("Sea temperature: each graph (grey) and their mean")
    save(figure, settings.out / "sensor-sweep.png")


if __name__ == "__main__":
    run_script(main, "sea.yaml")
