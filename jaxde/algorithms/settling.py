"""The stop rule of `coshade`. It does not depend on the objective's offset or scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.state import State
from jaxde.numerics.hints import when
from jaxde.operators.statistics import is_around

HOPELESS = 100  # a population cannot catch up with a value this many of its spreads below its best
SAME_PLACE = 1e-3  # in the units of `is_around`: two episodes that end this close agree

# How far the population and its spread of values must have shrunk.
_EXTENT = {"float64": 1e-6, "float32": 1e-3}
_SPREAD = {"float64": 1e-12, "float32": 1e-7}


def _is_level(state: State) -> Array:
    """Whether the values differ by rounding at most."""
    return state.spread <= 4 * float(jnp.finfo(state.x.dtype).eps) * abs(state.best_fun)


class Settling(NamedTuple):
    """What the stop rule remembers."""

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
        """For long, the spread has not halved, and the best value has not fallen by one spread."""
        return self.marked > 50 + 10 * state.space.dim

    def is_over(self, state: State) -> Array:
        """Whether the population has shrunk to a point with one value, or stays on a plateau."""
        space, name = state.space, state.x.dtype.name
        level, narrow = _is_level(state), state.spread <= _SPREAD[name] * self.first_spread
        # A variable that the objective ignores never settles, so a far smaller spread also counts.
        negligible = (state.spread <= _SPREAD[name] ** 3 * self.first_spread) & (state.spread > 0)

        def is_a_point() -> Array:
            settled = is_around(state.x, space.snap(state.x[state.best]), _EXTENT[name], space)
            return settled.all() | (negligible & (settled & space.free).any())

        on_a_plateau = level & (self.level_for >= 10 + 2 * space.dim)
        return when(level | narrow, is_a_point, jnp.array(False)) | on_a_plateau
