"""Which steps fit on a page."""

import numpy as np

_MOST_BYTES = 24_000_000  # Of the steps' data, as the page holds them.
_NUMBER, _READING, _LABEL = 4 * 4 / 3, 13 * 4 / 3, 48  # Base64 takes four bytes for three.


def shown_steps(fields: dict[str, np.ndarray], read: np.ndarray, stops: int, below: bool) -> np.ndarray:
    """All the steps if they fit. Otherwise the worst take half the room, and the rest is spread evenly.

    Args:
        fields: The estimate, and whatever else is `[T, N]`.
        read: The number of readings at each step.
        stops: The size of one step's routes.
        below: Whether the worst values are the lowest.
    """
    steps, nodes = fields["estimate"].shape
    sizes = _NUMBER * (len(fields) * nodes + 2 * stops) + _READING * read + _LABEL
    if sizes.sum() <= _MOST_BYTES:
        return np.arange(steps)
    ranked = [_worst_first(fields[name], below) for name in ("estimate", "truth") if name in fields]
    worst = _distinct(np.append(steps - 1, np.stack(ranked, axis=1)))
    # The last step and the very worst stay, however large one step is.
    kept = worst[: max(1 + len(ranked), int((sizes[worst].cumsum() <= _MOST_BYTES / 2).sum()))]
    others, room = np.setdiff1d(np.arange(steps), kept), _MOST_BYTES - sizes[kept].sum()
    count = int(room * len(others) / max(1, sizes[others].sum()))
    while count > 0:
        spread = others[np.linspace(0, len(others) - 1, count).round().astype(int)]
        if sizes[spread].sum() <= room:
            return np.union1d(kept, spread)
        count = int(0.9 * count)
    return np.sort(kept)


def _worst_first(values: np.ndarray, below: bool) -> np.ndarray:
    worst = (np.fmin if below else np.fmax).reduce(values, axis=1).astype(float)
    return np.argsort(worst if below else -worst, kind="stable")  # NaN comes last.


def _distinct(steps: np.ndarray) -> np.ndarray:
    return steps[np.sort(np.unique(steps, return_index=True)[1])]
