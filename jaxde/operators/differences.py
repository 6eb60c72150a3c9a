"""The points at which a function is differenced. All of this is free of the variables' units."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.inputs.space.space import Space
from jaxde.operators.repair import clip

_ROOM_DIVISOR = 4  # a step takes at most this part of the box, so that one side has room
_LEAST_ULPS = 4


def usual_size(space: Space) -> Array:
    """Of a variable that is 0, before anything is known of its effect."""
    return jnp.minimum(space.widths, 1)


def within_reason(space: Space, x: Array, steps: Array) -> Array:
    """The steps, made to change x and to fit the box. They are 0 where a variable is held."""
    least = _LEAST_ULPS * float(jnp.finfo(x.dtype).eps) * abs(x)
    return jnp.where(
        space.held, 0, jnp.minimum(jnp.maximum(steps, least), space.widths / _ROOM_DIVISOR)
    )


def one_sided(space: Space, x: Array, steps: Array) -> Array:
    """For each variable, its value a step up, or down if a bound is in the way."""
    return clip(jnp.where(x + steps <= space.high, x + steps, x - steps), space.low, space.high)


def two_sided(space: Space, x: Array, steps: Array) -> tuple[Array, Array]:
    return clip(x + steps, space.low, space.high), clip(x - steps, space.low, space.high)


def stencil(x: Array, *sides: Array) -> tuple[Array, Array]:
    """x, and x with each variable in turn from each side; and which of those need a value."""
    moved = [jnp.where(np.eye(len(x), dtype=bool), side, x) for side in sides]
    live = jnp.concatenate([jnp.ones(1, bool), *(side != x for side in sides)])
    return jnp.concatenate([x[None], *moved]), live
