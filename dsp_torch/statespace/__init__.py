"""The statistical model behind the tracker: a Gaussian process in space and time, in state-space form.

    history ──climate──▶ what each node is like ──calibration──▶ FieldProcess ──reduction──▶ Prior

`kalman` and `smoother` then do all inference on a `Prior`. They take batches of runs; fitting takes one.
"""

from dsp_torch.statespace.fit import Fit, fit
from dsp_torch.statespace.log import Log
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess

__all__ = ["FieldProcess", "Fit", "Log", "Prior", "fit"]
