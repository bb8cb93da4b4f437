import torch

import dsp_torch as dsp
from dsp_torch.report import Canvas, maps_figure, mse_figure, trajectories_figure, write_page
from tests.samples import point_graph, waves


class OnDevice(torch.Tensor):
    """Like a tensor on a GPU, it must be moved before NumPy can read it."""

    def numpy(self):
        raise TypeError("move the tensor to the host first")

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_tensors_are_moved_to_the_host(tmp_path):
    graph = point_graph(12)
    x, positions, time = (
        torch.as_tensor(each).as_subclass(OnDevice) for each in (waves(graph, 8), [[0, 1], [2, 3]], range(8))
    )
    trajectories_figure(Canvas(graph), positions)
    maps_figure(Canvas(graph), x[0], x[1], positions[0], x[2].abs())
    mse_figure({"tracker": x[0].square()})
    write_page(tmp_path / "map.html", graph, x, x.abs(), time=time)
    assert dsp.presets.tracker(graph, 2, calibration_steps=0).start(waves(graph, 8), time=time).time == 7
