"""The centring that the linear rivals share."""

from torch import Tensor


def centred(history: Tensor) -> tuple[Tensor, Tensor]:
    """Each node's mean `[N]`, and the anomalies `[H, N]` with 0 in the gaps."""
    if history.ndim != 2:
        raise ValueError(f"the rivals take one history [H, N], got shape {list(history.shape)}")
    mean = history.nanmean(0).nan_to_num(float(history.nanmean()))
    return mean, (history - mean).nan_to_num()
