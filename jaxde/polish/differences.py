"""Gradients by finite differences, for an objective on the host. No point leaves the box."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.inputs.space.space import Space
from jaxde.operators.differences import stencil as around


def _offsets(space: Space, x: Array) -> tuple[Array, Array]:
    """Two neighbours of each coordinate: one on either side, or both on the side that has room."""
    width = space.high - space.low
    size = jnp.maximum(abs(x), 1e-2 * jnp.minimum(width, 1))
    h = jnp.minimum(float(np.finfo(x.dtype).eps) ** (1 / 3) * size, width / 4)
    up = jnp.where(x + h <= space.high, x + h, x - 2 * h)
    down = jnp.where(x - h >= space.low, x - h, x + 2 * h)
    return jnp.clip(up, space.low, space.high), jnp.clip(down, space.low, space.high)


def stencil(space: Space, x: Array) -> Array:
    """The 2 D + 1 points to evaluate: x, and the two neighbours of each coordinate."""
    return around(x, *_offsets(space, x))[0]


def differences(space: Space, x: Array, values: Array) -> Array:
    """The gradient at `x`, from the `values` at the points of `stencil`.

    Each component is the slope of the parabola through x and its two neighbours. If a neighbour has
    no finite value, it is the slope of the secant through the other.
    """
    a, b = (side - x for side in _offsets(space, x))
    rises = values[1:].reshape(2, -1) - values[0]
    along_a, along_b = rises[0] / a, rises[1] / b
    slope = (along_a * b - along_b * a) / (b - a)
    return jnp.where(jnp.isfinite(slope), slope, jnp.where(jnp.isfinite(along_a), along_a, along_b))
