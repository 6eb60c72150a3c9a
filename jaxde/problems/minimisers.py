"""The built-in problems that have their minimum at several points."""

import math

import numpy as np

_LISTED = {
    "branin": [(-math.pi, 12.275), (math.pi, 2.275), (3 * math.pi, 2.475)],
    "himmelblau": [
        (3, 2),
        (-2.805118086952745, 3.131312518250573),
        (-3.779310253377747, -3.2831859912861696),
        (3.5844283403304917, -1.8481265269644036),
    ],
}
SEVERAL = (*_LISTED, "shubert")


def nearest_of(points: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each row of x, the nearest of the points."""
    return points[np.argmin([np.linalg.norm(x - point, axis=1) for point in points], 0)]


def nearest_minimiser(name: str, x: np.ndarray) -> np.ndarray:
    """For each row of x, the nearest minimiser of one of `SEVERAL`."""
    if name in _LISTED:
        return nearest_of(np.array(_LISTED[name]), x)
    # One of Shubert's factors is at its lowest, and the others at their highest. They repeat.
    low, high = (
        place + math.tau * np.clip(np.round((x - place) / math.tau), -1, 1)
        for place in (-1.425128428319761, -0.8003211004719731)
    )
    lowest = np.argmin((x - low) ** 2 - (x - high) ** 2, 1)
    return np.where(np.arange(x.shape[1]) == lowest[:, None], low, high)
