"""The formulas. Each takes a point and an `Instance`, and gives the value above the optimum."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems.bbob.draws import power
from jaxde.problems.bbob.instances import (
    FIRST_FUNNEL,
    PEAKS,
    SCHWEFEL_OPTIMUM,
    Instance,
    ramp,
    rosenbrock_scale,
    scales,
)

Formula = Callable[[Array, Instance], Array]


def _like(x: Array, constant: np.ndarray) -> np.ndarray:
    return constant.astype(x.dtype)


def _oscillating(x: Array) -> Array:
    """T_osz."""
    log = jnp.log(jnp.where(x == 0, 1, abs(x)))
    fast, slow = (jnp.where(x > 0, a * log, b * log) for a, b in ((10, 5.5), (7.9, 3.1)))
    return x * jnp.exp(0.049 * (jnp.sin(fast) + jnp.sin(slow)))


def _asymmetric(x: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(x > 0, x, 1)
    return x * jnp.exp(_like(x, beta * ramp(len(x))) * jnp.sqrt(positive) * jnp.log(positive))


def _penalty(x: Array, limit: float = 5) -> Array:
    return jnp.sum(jnp.maximum(abs(x) - limit, 0) ** 2)


def _rotated(x: Array, c: Instance) -> Array:
    return c.first @ (x - c.x_opt)


def _ellipsoid(z: Array, condition: float = 1e6) -> Array:
    return jnp.sum(_like(z, scales(condition * condition, len(z))) * z**2)


def _ripples(z: Array) -> Array:
    return 10 * (len(z) - jnp.sum(jnp.cos(2 * np.pi * z)))


def _rastrigin(z: Array) -> Array:
    return _ripples(z) + jnp.sum(z**2)


def _valleys(z: Array) -> Array:
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def sphere(x: Array, c: Instance) -> Array:
    return jnp.sum((x - c.x_opt) ** 2)


def separable_ellipsoid(x: Array, c: Instance) -> Array:
    return _ellipsoid(_oscillating(x - c.x_opt))


def separable_rastrigin(x: Array, c: Instance) -> Array:
    return _rastrigin(_like(x, scales(10, len(x))) * _asymmetric(_oscillating(x - c.x_opt), 0.2))


def bueche_rastrigin(x: Array, c: Instance) -> Array:
    z = _like(x, scales(10, len(x))) * _oscillating(x - c.x_opt)
    is_skewed = (z > 0) & (np.arange(len(x)) % 2 == 0)
    return _rastrigin(jnp.where(is_skewed, 10 * z, z)) + 100 * _penalty(x)


def linear_slope(x: Array, c: Instance) -> Array:
    rest = jnp.maximum(5 - jnp.sign(c.x_opt) * x, 0)
    return jnp.sum(_like(x, scales(100, len(x))) * rest)


def attractive_sector(x: Array, c: Instance) -> Array:
    z = _rotated(x, c)
    return _oscillating(jnp.sum(jnp.where(z * c.x_opt > 0, 100 * z, z) ** 2)) ** 0.9


def step_ellipsoid(x: Array, c: Instance) -> Array:
    z = _rotated(x, c)
    steps = jnp.where(abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    return 0.1 * jnp.maximum(abs(z[0]) / 1e4, _ellipsoid(c.second @ steps, 100)) + _penalty(x)


def rosenbrock(x: Array, c: Instance) -> Array:
    return jnp.sum(_valleys(rosenbrock_scale(len(x)) * (x - c.x_opt) + 1))


def rotated_rosenbrock(x: Array, c: Instance) -> Array:
    return jnp.sum(_valleys(c.first @ x + 0.5))


def ellipsoid(x: Array, c: Instance) -> Array:
    return _ellipsoid(_oscillating(_rotated(x, c)))


def discus(x: Array, c: Instance) -> Array:
    z = _oscillating(_rotated(x, c))
    return 1e6 * z[0] ** 2 + jnp.sum(z[1:] ** 2)


def bent_cigar(x: Array, c: Instance) -> Array:
    z = c.first @ _asymmetric(_rotated(x, c), 0.5)
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def sharp_ridge(x: Array, c: Instance) -> Array:
    z = _rotated(x, c)
    return z[0] ** 2 + 100 * jnp.sqrt(jnp.sum(z[1:] ** 2))


def different_powers(x: Array, c: Instance) -> Array:
    return jnp.sqrt(jnp.sum(abs(_rotated(x, c)) ** _like(x, 2 + 4 * ramp(len(x)))))


def rastrigin(x: Array, c: Instance) -> Array:
    return _rastrigin(c.second @ _asymmetric(_oscillating(_rotated(x, c)), 0.2))


def weierstrass(x: Array, c: Instance) -> Array:
    z = c.second @ _oscillating(_rotated(x, c))
    heights, rates = (_like(x, np.cumprod([1, *[base] * 11])) for base in (0.5, 3.0))
    # Each cosine is -1 at the optimum, since each rate is odd.
    waves = heights[:, None] * (jnp.cos(2 * np.pi * (z + 0.5) * rates[:, None]) + 1)
    return 10 * (jnp.sum(waves) / len(x)) ** 3 + 10 / len(x) * _penalty(x)


def schaffer(x: Array, c: Instance) -> Array:
    z = c.second @ _asymmetric(_rotated(x, c), 0.5)
    s = jnp.sqrt(z[:-1] ** 2 + z[1:] ** 2)
    return jnp.mean(jnp.sqrt(s) * (1 + jnp.sin(50 * s**0.2) ** 2)) ** 2 + 10 * _penalty(x)


def griewank_rosenbrock(x: Array, c: Instance) -> Array:
    s = _valleys(c.first @ x + 0.5)
    return 10 + 10 * jnp.mean(s / 4000 - jnp.cos(s))


def schwefel(x: Array, c: Instance) -> Array:
    offset = 2 * jnp.sign(c.x_opt) * x - SCHWEFEL_OPTIMUM
    coupled = offset + 0.25 * jnp.pad(offset[:-1], (1, 0))
    z = 100 * (_like(x, scales(10, len(x))) * coupled + SCHWEFEL_OPTIMUM)
    return (_penalty(z, 500) + 418.9828872724339 - jnp.mean(z * jnp.sin(jnp.sqrt(abs(z))))) / 100


def gallagher(count: int, x: Array, c: Instance) -> Array:
    heights = _like(x, np.append(10, 1.1 + 8 * ramp(count - 1)))
    offsets = (c.first @ x)[:, None] - c.centres[:count].T
    distances = jnp.sum(c.sharpness[:count].T * offsets**2, 0)
    highest = jnp.max(heights * jnp.exp(-0.5 / len(x) * distances))
    return _oscillating(10 - highest) ** 2 + _penalty(x)


def katsuura(x: Array, c: Instance) -> Array:
    dim, twos = len(x), _like(x, np.cumprod([2.0] * 32))[:, None]
    z = twos * _rotated(x, c)
    teeth = jnp.sum(abs(z - jnp.round(z)) * (1 / twos), 0)
    logs = jnp.sum(jnp.log1p(_like(x, np.arange(1, dim + 1)) * teeth))
    return 10 / dim**2 * jnp.expm1(float(10 / power(dim, 1.2)) * logs) + _penalty(x)


def lunacek(x: Array, c: Instance) -> Array:
    dim, flipped = len(x), 2 * jnp.sign(c.x_opt) * x
    width = 1 - 0.5 / (math.sqrt(dim + 20) - 4.1)
    second_funnel = -math.sqrt((FIRST_FUNNEL * FIRST_FUNNEL - 1) / width)
    first, second = (jnp.sum((flipped - centre) ** 2) for centre in (FIRST_FUNNEL, second_funnel))
    ripples = _ripples(c.first @ (flipped - FIRST_FUNNEL))
    return jnp.minimum(first, dim + width * second) + ripples + 1e4 * _penalty(x)


_IN_ORDER: list[Formula] = [
    *(sphere, separable_ellipsoid, separable_rastrigin, bueche_rastrigin, linear_slope),
    *(attractive_sector, step_ellipsoid, rosenbrock, rotated_rosenbrock),
    *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
    *(rastrigin, weierstrass, schaffer, schaffer, griewank_rosenbrock),
    schwefel,
    *(functools.partial(gallagher, count) for count in PEAKS.values()),
    *(katsuura, lunacek),
]
FORMULAS = dict(enumerate(_IN_ORDER, 1))


def value(function: int, x: Array, instance: Instance) -> Array:
    return FORMULAS[function](x, instance) + instance.f_opt
