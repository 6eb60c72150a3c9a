"""What the polish needs from a method of descent."""

from collections.abc import Callable
from typing import Protocol

from jax import Array

from jaxde.aliases import PyTree
from jaxde.descent.sample import Sample
from jaxde.space.space import Space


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
