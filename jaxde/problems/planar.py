"""Test functions of two variables."""

import math

import jax.numpy as jnp
from jax import Array


def beale(point: Array) -> Array:
    x, y = point
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2 + (2.625 - x + x * y**3) ** 2


def peaks(point: Array) -> Array:
    x, y = point
    return (
        3 * (1 - x) ** 2 * jnp.exp(-(x**2) - (y + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5) * jnp.exp(-(x**2) - y**2)
        - jnp.exp(-((x + 1) ** 2) - y**2) / 3
    )


def branin(point: Array) -> Array:
    x, y = point
    valley = y - 5.1 / (4 * math.pi * math.pi) * x**2 + 5 / math.pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(x) + 10


def himmelblau(point: Array) -> Array:
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def foxholes(point: Array) -> Array:
    x, y = point
    k = jnp.arange(25)
    a, b, depth = (v.astype(x.dtype) for v in (16 * (k % 5) - 32, 16 * (k // 5) - 32, k + 1))
    return 1 / (0.002 + jnp.sum(1 / (depth + (x - a) ** 6 + (y - b) ** 6)))
