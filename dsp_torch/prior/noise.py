"""The noise level of a history, for when nobody states it."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch.prior.sites import Sites


def estimate_noise_std(x: Tensor, sites: Sites) -> float:
    """The level of white noise that explains the weakest patterns of snapshots `[H, S]`.

    Signal gathers in smooth graph modes and in a few patterns. So this looks at the rough half of the
    modes, and compares the weak half of their singular values with those of pure noise.
    """
    rough = x @ sites.modes[:, len(sites) // 2 :]
    pure = torch.from_numpy(np.random.default_rng(0).standard_normal(rough.shape))
    rank = min(len(rough) - 1, rough.shape[1])
    seen, expected = (torch.linalg.svdvals(m - m.mean(0))[rank // 2 : rank].norm() for m in (rough, pure))
    return float(seen / expected)
