"""python experiments/voronoi.py"""

from comparison import run_script
from figures import circle, save
from jsonargparse import Namespace
from matplotlib.figure import Figure

from dsp_torch.graph import spread_positions, voronoi_cells
from dsp_torch.report import Canvas
from dsp_torch.report.canvas import sensor_colours
from dsp_torch.training import FieldDataModule


def main(settings: Namespace) -> None:
    """Draw the Voronoi cells of the sensors at their start positions."""
    data = FieldDataModule(**settings.data.as_dict())
    data.setup()
    positions = spread_positions(data.graph, settings.model.sensors)
    cells = voronoi_cells(data.graph, positions)
    owned = cells >= 0
    print(f"{(~owned).sum()} of {len(cells)} nodes are in no cell.")

    canvas, figure = Canvas(data.graph), Figure(figsize=(5.5, 5.7), layout="constrained")
    axes = figure.subplots()
    canvas.draw_graph(axes)
    axes.scatter(*canvas.points[owned].T, s=28, c=sensor_colours(len(positions))[cells[owned]])
    circle(axes, canvas.points[positions])
    axes.set_title("Voronoi cells (small dots: in no cell)")
    save(figure, settings.out / "voronoi.png")


if __name__ == "__main__":
    run_script(main, "bandlimited.yaml")
