"""The Matérn kernel, with a smoothness that is fitted."""

from torch import Tensor

from dsp_torch._linalg import at_least
from dsp_torch.statespace.terms.hyperparameters import Hyperparameters, log_parameter


class Matern(Hyperparameters):
    """k = (1 + a·r + ab·r²/3) exp(−r) at r = d/ℓ: a mixture of the Matérn kernels 1/2, 3/2 and 5/2."""

    def __init__(self, length: float) -> None:
        super().__init__()
        self.log_length = log_parameter(length)
        self.smoothness_logits = log_parameter(10.0, 0.5)

    def forward(self, distance: Tensor) -> Tensor:
        scaled, (a, b) = distance * -(-self.log_length).exp(), self.smoothness_logits.sigmoid().unbind()
        polynomial = (scaled * (a * b / 3)).sub_(a).mul(scaled).add_(1)
        return polynomial * at_least(scaled, -40).exp_()
