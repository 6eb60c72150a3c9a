"""What a run of `relay` remembers between stages. Checkpoints store these fields by name."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.settling import SAME_PLACE
from jaxde.operators.statistics import is_around
from jaxde.search.task import Task
from jaxde.space.fitness import Fitness
from jaxde.space.space import Space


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
    scale: Any = None  # as in `Standings`, if the recipe is exacting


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


class Standings(NamedTuple):
    """They start as zeros, so the first contender and the first stage are the opening's."""

    brief: Brief  # for the next stage
    contender: Array  # whose attempt is under way
    began: Array  # the evaluations before that attempt
    came_from: Array  # its last stage
    found: Found  # by that stage
    leader: Found
    tries: Array  # by contender, like the next four
    votes: Array  # for the present leader. All other tries are dissents.
    wins: Array  # recent ones count more
    spent: Array
    barred: Array  # it has proved futile, and gets no more turns
    scale: Array  # the spread of the opening's values
    noise: Array  # positive once there is known to be any
    descends: Array  # the last stage asks for a descent
    is_isolated: Array  # the last vote was for the leader's place, and not only for its value
    is_guess_best: Array  # the best point is where `x0` led
    is_rough: Array  # the best point is not settled, and has not been refined
    is_last: Array  # the last mean is under way
    # `relay` has none of the rest.
    led_since: Any = None  # the evaluations before the leader was found
    plateau: Any = None  # the value of most of the box, or NaN
    blanks: Any = None  # by contender: the tries that ended there, which are no dissents

    @property
    def is_noisy(self) -> Array:
        return self.noise > 0

    @property
    def dissents(self) -> Array:
        return self.tries - self.votes - (0 if self.blanks is None else self.blanks)


def layout(task: Task, contenders: int, is_exacting: bool, is_fit: bool) -> Standings:
    """Their shapes and dtypes."""
    like: Any = jax.ShapeDtypeStruct
    dtype = task.space.low.dtype
    x, number = like(task.space.low.shape, dtype), like((), dtype)
    whole, flag, tally = like((), np.int32), like((), bool), like((contenders,), dtype)
    fitness = Fitness(value=number, violation=number if task.constrained else None)
    found = Found(x, fitness, tolerance=number, is_settled=flag, is_futile=flag, noise=number)
    found = found._replace(is_suspect=flag if is_fit else None)
    return Standings(
        brief=Brief(
            x=x,
            value=number,
            draws=whole,
            allowance=whole,
            deviation=number,
            most_noise=number,
            rival=Rival(x, value=number, hope=number, ends_search=flag),
            scale=number if is_exacting else None,
        ),
        contender=whole,
        began=whole,
        came_from=whole,
        found=found,
        leader=found,
        tries=tally,
        votes=tally,
        wins=tally,
        spent=tally,
        barred=like((contenders,), bool),
        scale=number,
        noise=number,
        descends=flag,
        is_isolated=flag,
        is_guess_best=flag,
        is_rough=flag,
        is_last=flag,
        led_since=whole if is_exacting else None,
        plateau=number if is_exacting else None,
        blanks=tally if is_exacting else None,
    )
