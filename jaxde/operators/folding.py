"""A smooth map from all of space into the box, for methods that sample without regard to bounds.

It is the identity in the middle of the box. Near a bound it is a parabola, and beyond its
vertex it mirrors. So a minimum on a bound becomes a smooth one, where a plain mirror makes a kink.
"""

import jax.numpy as jnp
from jax import Array

from jaxde.inputs.space.space import Space
from jaxde.operators.repair import clip, mirror

_MARGIN = 0.05  # in widths of the box


def folded(y: Array, space: Space) -> Array:
    margin = _MARGIN * space.widths
    low, high = space.low - margin, space.high + margin
    y = mirror(y, low, high)
    rise, fall = (y - low) * (0.5 / margin), (high - y) * (0.5 / margin)
    x = jnp.where(rise < 1, space.low + margin * rise**2, y)
    return clip(jnp.where(fall < 1, space.high - margin * fall**2, x), space.low, space.high)


def unfolded(x: Array, space: Space) -> Array:
    """A point that `folded` maps to x."""
    margin = _MARGIN * space.widths
    rise, fall = (x - space.low) / margin, (space.high - x) / margin
    y = jnp.where(rise < 1, space.low + margin * (2 * jnp.sqrt(rise) - 1), x)
    return jnp.where(fall < 1, space.high - margin * (2 * jnp.sqrt(fall) - 1), y)
