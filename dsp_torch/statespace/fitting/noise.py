"""The noise level of snapshots, if the user does not give it."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import distances, on_device


def estimate_noise_std(x: Tensor, places: Tensor) -> float:
    """The level of white noise that explains the weakest patterns of snapshots `[H, S]`.

    Signal gathers in spatially smooth modes and in a few patterns. So this looks at the rough half of the
    modes, and compares the weak half of their singular values with those of pure noise.
    """
    rough_first = torch.linalg.eigh((-distances(places, places)).exp().to(x))[1]
    rough = x @ rough_first[:, : (len(places) + 1) // 2]
    pure = on_device(np.random.default_rng(0).standard_normal(rough.shape), x)
    rank = min(len(rough) - 1, rough.shape[1])
    seen, expected = (torch.linalg.svdvals(m - m.mean(0))[rank // 2 : rank].norm() for m in (rough, pure))
    return float(seen / expected)
