"""The constants of an instance: where its optimum lies, and how its axes are turned and scaled."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxde.problems.bbob.draws import normal, power, product, rotation, uniform

PEAKS = {21: 101, 22: 21}
SCHWEFEL_OPTIMUM, FIRST_FUNNEL = 4.2096874637, 2.5
UNROTATED = (1, 2, 3, 4, 5, 8, 20)

_SEEDED_AS = {4: 3, 18: 17}  # these share their instances with another function
_BETWEEN_ROTATIONS = {6: 10, 13: 10, 15: 10, 16: 1 / 100, 23: 100, 24: 100}  # conditions


class Instance(NamedTuple):
    """A field is None if the function has no use for it."""

    f_opt: Any
    x_opt: Any
    first: Any = None  # the matrix that is applied first
    second: Any = None
    centres: Any = None  # of Gallagher's peaks, in rotated coordinates
    sharpness: Any = None  # of each peak along each axis


def ramp(dim: int) -> np.ndarray:
    """From 0 at the first coordinate to 1 at the last."""
    return np.arange(dim) / (dim - 1)


@functools.lru_cache(64)
def scales(condition: float, dim: int) -> np.ndarray:
    """The diagonal of the report's Λ."""
    return power(condition, ramp(dim) / 2)


def rosenbrock_scale(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _f_opt(seed: int) -> float:
    ratio = 100 * 100 * normal(1, seed)[0] / normal(1, seed + 1)[0]
    return float(np.clip(np.floor(ratio + 0.5) / 100, -1000, 1000))


def _x_opt(function: int, dim: int, seed: int) -> np.ndarray:
    if function == 20:
        return np.where(uniform(dim, seed) < 0.5, -0.5, 0.5) * SCHWEFEL_OPTIMUM
    if function == 24:
        return np.where(normal(dim, seed) < 0, -0.5, 0.5) * FIRST_FUNNEL
    x = 8 * np.floor(1e4 * uniform(dim, seed + 10**6 * (function == 12))) / 1e4 - 4
    x[x == 0] = -1e-5
    if function == 4:
        x[::2] = abs(x[::2])
    return 5 * np.sign(x) if function == 5 else 0.75 * x if function == 8 else x


def _gallagher(count: int, dim: int, seed: int, f_opt: float) -> Instance:
    def places(length: int, seed: int) -> np.ndarray:
        return np.argsort(uniform(length, seed), kind="stable") / (length - 1)

    conditions = power(1000, np.append(0.5 if count == 101 else 1, places(count - 1, seed)))
    exponents = np.array([places(dim, seed + 1000 * peak) for peak in range(count)]) - 0.5
    reach = 5 if count == 101 else 4.9
    centres = 2 * reach * uniform(count * dim, seed).reshape(count, dim) - reach
    centres[0] *= 0.8
    Q = rotation(dim, seed)
    sharpness = power(conditions[:, None], exponents)
    return Instance(f_opt, centres[0], Q, None, product(centres, Q.T), sharpness)


@functools.lru_cache(512)
def instance_of(function: int, dim: int, number: int) -> Instance:
    seed = _SEEDED_AS.get(function, function) + 10_000 * number
    f_opt = _f_opt(seed)
    if function in PEAKS:
        return _gallagher(PEAKS[function], dim, seed, f_opt)
    plain = Instance(f_opt, _x_opt(function, dim, seed))
    if function in UNROTATED:
        return plain
    if function in (9, 19):
        Q, scale = rotation(dim, seed), rosenbrock_scale(dim)
        return Instance(f_opt, product(Q.T, np.full(dim, 0.5 / scale)), scale * Q)
    R = rotation(dim, seed + 10**6)
    if function in (10, 11, 12, 14):
        return plain._replace(first=R)
    Q = rotation(dim, seed)
    if function == 7:
        return plain._replace(first=scales(10, dim)[:, None] * Q, second=R)
    if function in (17, 18):
        return plain._replace(
            first=R, second=scales(10 if function == 17 else 1000, dim)[:, None] * Q
        )
    both = product(R * scales(_BETWEEN_ROTATIONS[function], dim), Q)
    return (
        plain._replace(first=R, second=both) if function in (15, 16) else plain._replace(first=both)
    )
