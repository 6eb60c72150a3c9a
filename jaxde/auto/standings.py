"""What a run of `relay` remembers between stages."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde.descents.brief import Brief, Found, Rival
from jaxde.inputs.space.fitness import Fitness
from jaxde.run.task import Task

_FAINT_NOISE = 1e-8  # in spreads of the opening. Descents can bear this much.


class Standings(NamedTuple):
    """They start as zeros, so the first contender and the first stage are the opening's."""

    brief: Brief  # for the next stage
    found: Found  # by the last stage
    leader: Found
    barred: Array  # by contender: it has proved futile, and gets no more turns
    # By contender
    tries: Array
    tries_before: Array  # those that were made before the leader was found
    votes: Array  # for the present leader
    blanks: Array  # the tries that ended on the plateau. All the rest are dissents.
    wins: Array  # recent ones count more
    spent: Array
    # Counts
    contender: Array  # whose attempt is under way
    came_from: Array  # that attempt's last stage
    began: Array  # the evaluations before that attempt
    led_since: Array  # the evaluations before the leader was found
    # Values
    scale: Array  # the spread of the opening's values
    plateau: Array  # the value of most of the box, or NaN
    noise: Array  # positive once there is known to be any
    # Flags
    descends: Array  # the last stage asks for a descent
    is_flat: Array  # the opening has used the whole budget, and has seen one value only
    is_isolated: Array  # the last vote was for the leader's place, and not only for its value
    is_guess_best: Array  # the best point is where `x0` led
    is_rough: Array  # the best point is not settled, and has not been refined
    is_last: Array  # the last mean is under way

    @property
    def is_noisy(self) -> Array:
        return self.noise > 0

    @property
    def dissents(self) -> Array:
        return self.tries - self.votes - self.blanks

    @property
    def tries_since(self) -> Array:
        """The tries since the leader was found."""
        return self.tries - self.tries_before

    def may_descend(self, task: Task) -> Array:
        """Noise, unless it is faint, would mislead a descent."""
        return ~(self.noise > _FAINT_NOISE * self.scale) & (not task.nature.is_noisy)


def layout(task: Task, contenders: int) -> Standings:
    """Their shapes and dtypes."""
    like: Any = jax.ShapeDtypeStruct
    dtype = task.space.low.dtype
    x, number = like(task.space.low.shape, dtype), like((), dtype)
    whole, flag, tally = like((), np.int32), like((), bool), like((contenders,), dtype)
    fitness = Fitness(value=number, violation=number if task.constrained else None)
    found = Found(
        x,
        fitness,
        tolerance=number,
        is_settled=flag,
        is_futile=flag,
        noise=number,
        is_suspect=flag,
        is_plausible=flag,
    )
    rival = Rival(x, value=number, hope=number, ends_search=flag)
    brief = Brief(
        x=x,
        value=number,
        is_anywhere=flag,
        zooms=flag,
        allowance=whole,
        deviation=number,
        most_noise=number,
        rival=rival,
        scale=number,
    )
    return Standings(
        brief=brief,
        found=found,
        leader=found,
        barred=like((contenders,), bool),
        tries=tally,
        tries_before=tally,
        votes=tally,
        blanks=tally,
        wins=tally,
        spent=tally,
        contender=whole,
        came_from=whole,
        began=whole,
        led_since=whole,
        scale=number,
        plateau=number,
        noise=number,
        descends=flag,
        is_flat=flag,
        is_isolated=flag,
        is_guess_best=flag,
        is_rough=flag,
        is_last=flag,
    )
