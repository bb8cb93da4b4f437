"""What a history says about a field: the statistical model behind the tracker, and its calibration.

Everything here handles one run, in float64 on the CPU.
"""

from dsp_torch.prior.fit import Prior, fit_prior

__all__ = ["Prior", "fit_prior"]
