"""Figures, TensorBoard logs and result files. Arrays are NumPy, and hold one run."""

from dsp_torch.report.canvas import Canvas
from dsp_torch.report.figures import mse_figure, trajectories_figure
from dsp_torch.report.maps import animation, maps_figure
from dsp_torch.report.metrics import travel_metrics
from dsp_torch.report.page import write_page
from dsp_torch.report.tensorboard import log_curve, log_figure, log_image

__all__ = [
    "Canvas",
    "animation",
    "log_curve",
    "log_figure",
    "log_image",
    "maps_figure",
    "mse_figure",
    "trajectories_figure",
    "travel_metrics",
    "write_page",
]
