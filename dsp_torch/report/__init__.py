"""Figures, TensorBoard logs and result files. Arrays are NumPy, and hold one run."""

from typing import TYPE_CHECKING

from dsp_torch._lazy import lazy_names

if TYPE_CHECKING:
    from dsp_torch.report.canvas import Canvas
    from dsp_torch.report.districts import district_means
    from dsp_torch.report.figures import mse_figure, trajectories_figure
    from dsp_torch.report.maps import animation, maps_figure
    from dsp_torch.report.metrics import travel_metrics
    from dsp_torch.report.page import write_page
    from dsp_torch.report.tensorboard import data_label, log_curve, log_figure, log_image, log_run

__all__ = [
    "Canvas",
    "animation",
    "data_label",
    "district_means",
    "log_curve",
    "log_figure",
    "log_image",
    "log_run",
    "maps_figure",
    "mse_figure",
    "trajectories_figure",
    "travel_metrics",
    "write_page",
]

_HOMES = {
    "Canvas": "canvas",
    "animation": "maps",
    "data_label": "tensorboard",
    "district_means": "districts",
    "log_curve": "tensorboard",
    "log_figure": "tensorboard",
    "log_image": "tensorboard",
    "log_run": "tensorboard",
    "maps_figure": "maps",
    "mse_figure": "figures",
    "trajectories_figure": "figures",
    "travel_metrics": "metrics",
    "write_page": "page",
}
# Names load on first use, so that a live step does not wait for Matplotlib and TensorBoard.
__getattr__ = lazy_names(__name__, _HOMES, {*_HOMES.values(), "exports", "layout", "panels", "streets"})


def __dir__() -> list[str]:
    return __all__
