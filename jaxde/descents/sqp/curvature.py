"""BFGS estimates H of the inverse Hessian: a whole matrix, or the last steps alone.

Both learn from a step s and the change y in the gradient along it, for which s·y > 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_PAIRS = 10


class Dense(NamedTuple):
    H: Array

    @classmethod
    def uniform(cls, size: Array, dim: int) -> "Dense":
        return cls(size * jnp.eye(dim, dtype=size.dtype))

    def times(self, rows: Array) -> Array:
        """H v for each row v."""
        return (rows[:, :, None] * self.H).sum(1)

    def updated(self, s: Array, y: Array, least: Array, most: Array) -> "Dense":
        """H is first scaled toward the curvature along s, by a factor from `least` to `most`."""
        Hy = self.times(y[None])[0]
        sy, yHy = (jnp.stack([s, Hy]) * y).sum(1)
        factor = jnp.clip(sy / yHy, least, most)
        half = ((1 + factor * yHy / sy) / 2 * s - factor * Hy) / sy
        return Dense(factor * self.H + (half[:, None] * s + s[:, None] * half))


class Limited(NamedTuple):
    """L-BFGS. The newest pair comes first, and unused pairs are zero."""

    size: Array  # H before the pairs, as a multiple of the identity
    s: Array
    y: Array  # divided by s·y
    sy: Array

    @classmethod
    def uniform(cls, size: Array, dim: int) -> "Limited":
        none = jnp.zeros((_PAIRS, dim), size.dtype)
        return cls(size, none, none, jnp.ones(_PAIRS, size.dtype))

    def times(self, rows: Array) -> Array:
        """H v for each row v, by Nocedal's two loops."""

        def back(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            along = (q * pair[0]).sum(1, keepdims=True)
            return q - along * pair[1], along

        def forth(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            s, y, sy, along = pair
            return r + (along / sy - (r * y).sum(1, keepdims=True)) * s, None

        q, along = lax.scan(back, rows, (self.s, self.y))
        return lax.scan(forth, self.size * q, (self.s, self.y, self.sy, along), reverse=True)[0]

    def updated(self, s: Array, y: Array, least: Array, most: Array) -> "Limited":
        """The scale is always that of the newest pair."""
        sy = (s * y).sum()
        new = s, y / sy, sy
        pairs = (jnp.concatenate([a[None], old[:-1]]) for a, old in zip(new, self[1:], strict=True))
        return Limited(1 / (y * new[1]).sum(), *pairs)
