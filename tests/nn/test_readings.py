from inspect import signature

import pytest
import torch

from dsp_torch import presets
from dsp_torch.data.synthetic import piecewise_constant, sensor_graph
from dsp_torch.nn import (
    Belief,
    Estimator,
    KalmanEstimator,
    Readings,
    RecurrentEstimator,
    SubspaceEstimator,
    takes_readings,
)

NODES, VALUES, NOISE, SENSOR = torch.tensor([0, 2]), torch.ones(2), torch.full((2,), 0.1), torch.arange(2)
RECORD = Readings(NODES, VALUES, NOISE, SENSOR)


class Echo(Estimator):
    def start(self, history, sensing):
        return Belief(history[..., -1, :])

    @takes_readings
    def forward(self, belief, readings):
        return readings


def test_a_marked_forward_gets_the_record_however_it_is_called():
    echo = Echo()
    for call in (echo, echo.read):
        assert call(None, RECORD) is RECORD
        assert call(None, readings=RECORD) is RECORD
        assert call(None, NODES, VALUES, NOISE, SENSOR) == RECORD
        assert call(None, NODES, VALUES) == Readings(NODES, VALUES)
        for wrong in [(NODES,), (RECORD, VALUES), (NODES, RECORD)]:
            with pytest.raises(TypeError, match="either one Readings"):
                call(None, *wrong)
    assert echo(belief=None, positions=NODES, readings=VALUES, noise_std=NOISE, sensor=SENSOR) == RECORD
    assert echo.read(belief=None, nodes=NODES, readings=VALUES, noise_std=NOISE, sensor=SENSOR) == RECORD


def test_an_unmarked_override_gets_the_tensors_that_it_names():
    class Plain(Echo):
        def forward(self, belief, positions, readings):
            return super().forward(belief, positions, readings)

    class Noisy(Echo):
        def forward(self, belief, positions, readings, noise_std=None):
            return super().forward(belief, positions, readings, noise_std)

    assert Plain().read(None, Readings(NODES, VALUES, sensor=SENSOR)) == Readings(NODES, VALUES)
    assert Noisy().read(None, RECORD) == Readings(NODES, VALUES, NOISE)
    with pytest.raises(ValueError, match="Plain cannot use a noise_std"):
        Plain().read(None, RECORD)


@pytest.mark.parametrize("kind", [SubspaceEstimator, RecurrentEstimator])
def test_estimators_with_no_noise_model_refuse_a_noise_std(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} cannot use a noise_std"):
        kind().read(None, RECORD)


def test_an_override_of_read_that_needs_tensors_gets_them_in_a_rollout():
    class Doubling(KalmanEstimator):
        def read(self, belief, nodes, readings, noise_std, sensor):
            return super().read(belief, nodes, 2 * readings, noise_std, sensor)

    graph, values = sensor_graph(12), torch.tensor([0.1, 0.2])
    history = piecewise_constant(graph, steps=20)[0]
    own, plain = (
        presets.tracker(graph, 2, estimator=kind(2, calibration_steps=0))
        for kind in (Doubling, KalmanEstimator)
    )
    torch.testing.assert_close(
        own.step(own.start(history), values)[0], plain.step(plain.start(history), 2 * values)[0]
    )


def test_the_signatures_name_the_tensors_that_can_be_given():
    assert [*signature(Echo().forward).parameters] == [
        "belief",
        "positions",
        "readings",
        "noise_std",
        "sensor",
    ]
    assert [*signature(Echo().read).parameters] == ["belief", "nodes", "readings", "noise_std", "sensor"]
