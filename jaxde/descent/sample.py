"""A point with its value and gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.space.space import Space


class Sample(NamedTuple):
    x: Array
    value: Array  # inf where the point is infeasible
    gradient: Array


def movable_gradient(space: Space, at: Sample) -> tuple[Array, Array]:
    """A finite gradient that is 0 for the held variables, and the mask of those variables.

    A variable is held if it is fixed, is an integer, or lies on a bound that blocks its way down.
    A NaN component becomes 0, and an infinite one gets the size of the largest finite one.
    """
    g = at.gradient
    held = ((at.x <= space.low) & (g > 0)) | ((at.x >= space.high) & (g < 0))
    held |= space.held
    largest = jnp.where(jnp.isfinite(g), abs(g), 0).max()
    stand_in = jnp.where(jnp.isnan(g), 0, jnp.sign(g)) * jnp.where(largest > 0, largest, 1)
    return jnp.where(held, 0, jnp.where(jnp.isfinite(g), g, stand_in)), held
