"""What a policy tells a stage before it starts, and what the stage has found at its end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space

_SAME_PLACE = 1e-3  # of a variable's size
_LEAST_SIZE = 1e-3  # of the box, for a variable near 0


def sizes(space: Space, x: Array) -> Array:
    """What a change in each variable is measured against."""
    box = space.high - space.low
    return jnp.minimum(jnp.maximum(abs(x), jnp.minimum(_LEAST_SIZE * box, 1)), box)


class Rival(NamedTuple):
    """The leader, as a search that is under way sees it."""

    x: Array
    value: Array  # NaN if there is none
    hope: Array  # a search is given up if it lags by so many times its pace
    ends_search: Array  # whether arriving there is enough

    def is_around(self, space: Space, x: Array) -> Array:
        return (abs(space.snap(x) - self.x) <= _SAME_PLACE * sizes(space, self.x)).all()

    def outdoes(self, space: Space, x: Array, value: Array, pace: Array) -> Array:
        """Whether a search at these points, with this best value, has nothing more to show."""
        lag = value - self.value
        is_hopeless, has_arrived = self.hope * pace < lag, self.is_around(space, x)
        return (lag > 0) & (is_hopeless | (self.ends_search & has_arrived))


class Brief(NamedTuple):
    """What the next stage is told."""

    x: Array  # where to start
    value: Array  # as it was found there, or NaN
    is_anywhere: Array  # any other start would do as well
    zooms: Array  # see `zoom.py`
    allowance: Array  # the most evaluations
    deviation: Array  # of the first samples around `x`, in widths of the box
    most_noise: Array  # a descent stops if its start differs from `value` by more
    rival: Rival
    scale: Any = None  # the spread of the first population's values; `local` has none


class Found(NamedTuple):
    """Where a stage has ended."""

    x: Array
    fitness: Fitness
    tolerance: Array  # values this close count as the same
    is_settled: Array  # nothing is left to refine
    is_futile: Array  # the method does not suit the objective
    noise: Array
    is_suspect: Array  # of a fit: its residuals still look like a curve
    is_plausible: Array  # of a fit: it is a minimum, and its residuals look like noise

    @classmethod
    def plain(cls, x: Array, fitness: Fitness) -> "Found":
        zero, no = jnp.zeros_like(fitness.value), jnp.array(False)
        return cls(
            x,
            fitness,
            tolerance=zero,
            is_settled=no,
            is_futile=no,
            noise=zero,
            is_suspect=no,
            is_plausible=no,
        )
