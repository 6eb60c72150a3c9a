"""Slopes by finite differences, for a descent that has no gradients.

A *pass* moves each variable once. With many variables it takes several steps of the descent, and
`cursor` counts those. The `level` says which differences are in use.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.descents.sqp.steps import Point
from jaxde.inputs.space.space import Space
from jaxde.operators.repair import clip

# The relative steps, by level. The first is one-sided, and each setback moves to the next.
# The others are central: a tiny one for a sharp bend, the textbook's, and a wide one for noise.
STEPS = {"float64": (1.5e-8, 2e-9, 6e-6, 1e-3), "float32": (3e-4, 2e-4, 5e-3, 4e-2)}
_LEAST_SIZE = 0.1  # of a variable near 0
_ROOM_DIVISOR = 4  # a difference takes at most this part of the box, so that one side has room
_MOST_ROWS = 64  # in one step, to bound the memory


def rows(dim: int) -> int:
    return min(dim, _MOST_ROWS)


def _steps_of_a_pass(dim: int) -> int:
    return -(-dim // rows(dim))


def _passes(level: Array) -> Array:
    return 1 + (level > 0).astype(jnp.int32)


def are_complete(dim: int, level: Array, cursor: Array) -> Array:
    return cursor == _passes(level) * _steps_of_a_pass(dim)


def moved(space: Space, cursor: Array) -> Array:
    """For each row of this step, the variable that it changes."""
    width = rows(space.dim)
    variable = cursor % _steps_of_a_pass(space.dim) * width + np.arange(width, dtype=np.int32)
    return (variable[:, None] == np.arange(space.dim, dtype=np.int32)) & ~space.held


def neighbours(space: Space, x: Array, level: Array, cursor: Array) -> Array:
    """Upward in the first pass and downward in the second, unless a bound is in the way."""
    size = jnp.maximum(abs(x), _LEAST_SIZE * jnp.minimum(space.widths, 1))
    h = jnp.array(STEPS[x.dtype.name], x.dtype)[level] * size
    h = jnp.minimum(h, space.widths / _ROOM_DIVISOR)
    h = jnp.where(cursor < _steps_of_a_pass(space.dim), h, -h)
    has_room = (space.low <= x + h) & (x + h <= space.high)
    return clip(jnp.where(has_room, x + h, x - h), space.low, space.high)


def quotients(
    space: Space, at: Point, level: Array, cursor: Array, values: Array
) -> tuple[Array, Array]:
    """This pass's part of the slopes, from a step's `values`, and which variables it is for."""
    step, row = np.divmod(np.arange(space.dim, dtype=np.int32), rows(space.dim))
    run = (neighbours(space, at.x, level, cursor) - at.x) / space.widths
    found = (values[row] - at.values).T / (run * _passes(level).astype(run.dtype))
    return found, step == cursor % _steps_of_a_pass(space.dim)
