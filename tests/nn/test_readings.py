import pytest
import torch

from dsp_torch.nn import Belief, Estimator, Readings, RecurrentEstimator, SubspaceEstimator, takes_readings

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
