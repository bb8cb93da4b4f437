"""The README's animation: the last steps of `slicks`, as a trained network and the tracker follow them.

python experiments/readme_picture.py CHECKPOINT [OUT.gif]
"""

import sys

import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

import dsp_torch as dsp

HISTORY, SHOWN, TRAIL = 2000, 48, 4


@torch.no_grad()
def main(checkpoint: str, out: str = "docs/images/adaptive.gif") -> None:
    field = dsp.data.read_field("slicks")
    graph, history, truth = field.graph, field.x[:HISTORY], field.x[HISTORY:]
    runs = {
        "The true field": None,
        "Trained network: estimate and sensors": dsp.load_checkpoint(checkpoint, graph)(history, truth),
        "Kalman tracker: estimate and sensors": dsp.presets.tracker(graph, 8, hops=2)(history, truth),
    }
    figure = Figure(figsize=(9.6, 3.3), dpi=90, layout="constrained")
    panels, canvas, frames = figure.subplots(1, 3), FigureCanvasAgg(figure), []
    for step in range(len(truth) - SHOWN, len(truth)):
        for axes, (title, run) in zip(panels, runs.items(), strict=True):
            axes.clear()
            axes.add_collection(LineCollection(graph.pos[graph.edge_index.T], colors="0.88", linewidths=0.5))
            values = (truth if run is None else run.estimate)[step]
            axes.scatter(
                *graph.pos.T, 42, values, cmap="Blues", vmin=-0.15, vmax=truth[-SHOWN:].max(), zorder=2
            )
            if run is not None:
                trails = graph.pos[run.positions[step - TRAIL : step + 1]]
                axes.plot(trails[..., 0], trails[..., 1], color="tab:orange", linewidth=1, zorder=3)
                axes.scatter(*trails[-1].T, 70, "none", edgecolors="tab:red", linewidths=1.8, zorder=4)
            axes.set_title(title, size=11)
            axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect="equal")
            axes.set_axis_off()
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.frombytes("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB"))

    palette = frames[0].quantize(48, Image.Quantize.FASTOCTREE)  # One for all frames keeps the file small.
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(out, save_all=True, append_images=rest, duration=250, loop=0, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
