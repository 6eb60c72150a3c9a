"""A stop rule that no offset or positive factor of the objective changes, above rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.state import State
from jaxde.numerics.hints import stored

HOPELESS = 100  # a restart is given up when it trails the best by this many times its spread

# How far the population and its spread of values must have shrunk.
_EXTENT = {"float64": 1e-6, "float32": 1e-3}
_SPREAD = {"float64": 1e-12, "float32": 1e-7}


def _is_level(state: State) -> Array:
    return state.spread <= 4 * float(jnp.finfo(state.x.dtype).eps) * abs(state.best_fun)


def is_around(state: State, point: Array, share: float) -> Array:
    """By variable: all members are this near, relative to its size or, if less, to its range."""
    space, point = state.space, stored(point)
    reach = stored(share * jnp.minimum(space.high - space.low, jnp.maximum(abs(point), 1)))
    return stored(abs(space.snap(state.x) - point) <= reach).all(0)


class Settling(NamedTuple):
    first_spread: Array  # the first one that was finite and positive
    level_for: Array  # generations in a row in which the values differed by rounding at most
    mark: Array  # the best value and the spread when progress was last seen
    marked: Array  # generations since then

    @classmethod
    def start(cls, state: State) -> "Settling":
        return cls(
            jnp.zeros((), state.x.dtype),
            jnp.int32(0),
            jnp.full(2, jnp.inf, state.x.dtype),
            jnp.int32(0),
        )

    def after(self, state: State) -> "Settling":
        is_first = (self.first_spread == 0) & (state.spread < jnp.inf)
        best, spread = self.mark
        progress = ~(state.spread > spread / 2) | (best - state.best_fun > spread)
        return Settling(
            jnp.where(is_first, state.spread, self.first_spread),
            jnp.where(_is_level(state), self.level_for + 1, 0),
            jnp.where(progress, jnp.stack([state.best_fun, state.spread]), self.mark),
            jnp.where(progress, 0, self.marked + 1),
        )

    def is_stalled(self, state: State) -> Array:
        """For long, the spread has not halved and the best value has not fallen by as much."""
        return self.marked > 50 + 10 * state.space.dim

    def is_over(self, state: State) -> Array:
        """The population is a point with one value; or it has long sat on a plateau."""
        space, name = state.space, state.x.dtype.name
        settled = is_around(state, space.snap(state.x[state.best]), _EXTENT[name])
        level, narrow = _is_level(state), state.spread <= _SPREAD[name] * self.first_spread
        # A variable that the objective ignores never settles.
        negligible = state.spread <= _SPREAD[name] ** 3 * self.first_spread
        return (
            (settled.all() & (level | narrow))
            | (level & (self.level_for >= 10 + 2 * space.dim))
            | (negligible & (state.spread > 0) & (settled & space.free).any())
        )
