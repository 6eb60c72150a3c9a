"""What a run of `relay` remembers between stages. Checkpoints store these fields by name."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde.descents.brief import Brief, Found, Rival
from jaxde.inputs.space.fitness import Fitness
from jaxde.run.task import Task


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
    led_since: Array  # the evaluations before the leader was found
    plateau: Array  # the value of most of the box, or NaN
    blanks: Array  # by contender: the tries that ended there, which are no dissents

    @property
    def is_noisy(self) -> Array:
        return self.noise > 0

    @property
    def dissents(self) -> Array:
        return self.tries - self.votes - self.blanks


def layout(task: Task, contenders: int, is_fit: bool) -> Standings:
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
            scale=number,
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
        led_since=whole,
        plateau=number,
        blanks=tally,
    )
