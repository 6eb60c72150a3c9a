"""Descent by any optax optimiser.

Checkpoints hold a hash of the JAX operations in `start` and `step`, so keep their order.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import cast_floats
from jaxde.operators.repair import clip
from jaxde.polish.method import Sample, movable_gradient

if TYPE_CHECKING:
    import optax


_State = tuple[PyTree, Array]  # optax's state, and the most evaluations of its line search


@dataclasses.dataclass(frozen=True)
class Projected:
    """An optax optimiser in the user's coordinates, its steps clipped to the box."""

    optimizer: "optax.GradientTransformation"

    def _update(
        self, state: PyTree, at: Sample, fun: Callable[[Array], Array]
    ) -> tuple[Array, PyTree]:
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        extra = {"value": at.value, "grad": at.gradient, "value_fn": fun}
        change, state = optimizer.update(at.gradient, state, at.x, **extra)
        return change.astype(at.x.dtype), cast_floats(state, at.x.dtype)

    def line_search_steps(self, state: PyTree) -> Array | None:
        """The evaluations of the last line search, or None if the optimiser has no line search."""
        import optax

        return optax.tree.get(state, "num_linesearch_steps")

    def start(self, space: Space, x: Array) -> _State:
        state = cast_floats(self.optimizer.init(x), x.dtype)
        most: Array | int | None = 0
        if self.line_search_steps(state) is not None:
            # A line search that can never succeed shows how many evaluations it may take.
            hopeless = Sample(x, jnp.zeros((), x.dtype), jnp.ones_like(x))
            _, after = self._update(state, hopeless, lambda y: 1 + 0 * jnp.sum(y))
            most = self.line_search_steps(after)
        return state, jnp.int32(most)

    def overhead(self, state: _State) -> Array:
        """The most evaluations that the optimiser's own line search makes in one step."""
        return state[1]

    def step(
        self, space: Space, state: _State, new: Sample, fun: Callable[[Array], Array]
    ) -> tuple[_State, Array, Array, Array | int]:
        gradient, held = movable_gradient(space, new)

        def inside(x: Array) -> Array:
            return jnp.where(held, new.x, clip(x, space.low, space.high))

        change, inner = self._update(
            state[0], new._replace(gradient=gradient), lambda x: fun(inside(x))
        )
        trial, steps = inside(new.x + change), self.line_search_steps(inner)
        goes_on = jnp.isfinite(change).all() & (gradient != 0).any()
        return (inner, state[1]), trial, goes_on, 0 if steps is None else jnp.int32(steps)
