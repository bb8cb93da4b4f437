"""Node ids made of coordinates."""

import numpy as np


def place_names(pos: np.ndarray, geographic: bool, digits: int = 6) -> np.ndarray:
    """Distinct names such as `20N 170W`. Places that would share one are numbered."""
    if geographic:
        east = (pos[:, 0] + 180) % 360 - 180
        form = f"{{:.{digits}g}}"
        halves = _spelled(pos[:, 1], f"{form}N", f"{form}S"), _spelled(east, f" {form}E", f" {form}W")
    else:
        halves = _spelled(pos[:, 0], "x={:.9g}", "x=-{:.9g}"), _spelled(pos[:, 1], " y={:.9g}", " y=-{:.9g}")
    joined = np.strings.add(*halves)
    names: list[str] = joined.tolist()
    if len(set(names)) == len(names):
        return joined
    uses: dict[str, int] = {}
    for index, name in enumerate(names):
        uses[name] = uses.get(name, 0) + 1
        if uses[name] > 1:
            names[index] = f"{name} #{uses[name]}"
    return np.array(names)


def _spelled(values: np.ndarray, positive: str, negative: str) -> np.ndarray:
    distinct, index = np.unique(values, return_inverse=True)
    return np.array([(negative if value < 0 else positive).format(abs(value)) for value in distinct])[index]
