"""What a policy tells a stage before it starts, and what the stage has found at its end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.settling import SAME_PLACE
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.operators.statistics import is_around


class Rival(NamedTuple):
    """The leader, as a search that is under way sees it."""

    x: Array
    value: Array  # NaN if there is none
    hope: Array  # see `Recipe.hope`
    ends_search: Array  # whether arriving there is enough

    def is_around(self, space: Space, x: Array) -> Array:
        return is_around(jnp.atleast_2d(x), self.x, SAME_PLACE, space).all()

    def outdoes(self, space: Space, x: Array, value: Array, pace: Array) -> Array:
        """Whether a search at these points, with this best value, has nothing more to show."""
        lag = value - self.value
        is_hopeless, has_arrived = self.hope * pace < lag, self.is_around(space, x)
        return (lag > 0) & (is_hopeless | (self.ends_search & has_arrived))


class Brief(NamedTuple):
    """What the next stage is told."""

    x: Array  # where to start
    value: Array  # as it was found there, or NaN
    draws: Array  # if positive, start anywhere instead: a descent at the best of so many points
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
    is_suspect: Any = None  # of a fit: its residuals still look like a curve

    @classmethod
    def plain(cls, x: Array, fitness: Fitness) -> "Found":
        zero, no = jnp.zeros_like(fitness.value), jnp.array(False)
        return cls(x, fitness, tolerance=zero, is_settled=no, is_futile=no, noise=zero)
