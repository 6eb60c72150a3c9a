"""What the polish needs from a method of descent."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.inputs.space.space import Space


class Sample(NamedTuple):
    x: Array
    value: Array  # inf where the point is infeasible
    gradient: Array


class Method(Protocol):
    """A descent that asks for one point at a time, so that its caller can count evaluations."""

    def start(self, space: Space, x: Array, /) -> PyTree:
        """The state before `x`, the first point, is evaluated."""

    def overhead(self, state: PyTree, /) -> Array | int:
        """The most evaluations that one `step` may make by calling `fun` itself."""

    def step(
        self, space: Space, state: PyTree, new: Sample, fun: Callable[[Array], Array], /
    ) -> tuple[PyTree, Array, Array, Array | int]:
        """Takes in `new`, the point last asked for, with its value and gradient.

        Returns:
            The next state, the next point, whether to go on, and the number of calls of `fun`.
        """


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
