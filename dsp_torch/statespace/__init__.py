"""The statistical model behind the tracker: a Gaussian process in space and time, in state-space form.

A `FieldProcess` is a sum of `terms`. `fitting` calibrates it on one run's history and reduces it to a
`Prior`, the state-space model. `inference` then filters and smooths batches of runs under that model.
"""

from dsp_torch.statespace.fitting.fit import Fit, fit
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.prior import Prior
from dsp_torch.statespace.process import FieldProcess

__all__ = ["FieldProcess", "Fit", "Measurements", "Prior", "fit"]
