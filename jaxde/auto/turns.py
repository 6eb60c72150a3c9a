"""Whose turn it is."""

import jax.numpy as jnp
from jax import Array

from jaxde.auto.contenders import Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings


def waits(contest: Contest, now: Standings, room: Array) -> Array:
    """What each contender will have spent, over its share. The least goes next, and inf never."""
    foresight = contest.recipe.foresight_with_restarts if contest.task.restarts else 1
    spent = now.spent + contest.as_array(contest.costs) * foresight
    share = contest.as_array(contest.shares) * merit(contest, now)
    return jnp.where(can_start(contest, now, room), spent / share, jnp.inf)


def can_start(contest: Contest, now: Standings, room: Array) -> Array:
    """It has a share, has not proved futile, suits the problem, and fits into the `room`."""
    share, least = contest.as_array(contest.shares), contest.as_array(contest.least)
    can_follow_slopes = contest.may_descend(now) & ~contest.task.space.held.all()
    suits = can_follow_slopes | ~contest.uses(Method.DESCENT, Method.COORDINATES)
    is_wanted = is_hard(contest, now) | ~can_follow_slopes | contest.for_easy_problems
    is_wanted |= contest.only(contest.hopping) & is_sweeping(contest, now)
    return (share > 0) & ~now.barred & suits & is_wanted & (least <= room.astype(least.dtype))


def is_hard(contest: Contest, now: Standings) -> Array:
    """Until an attempt dissents, few contenders start, so the others are never compiled."""
    dissents = jnp.where(contest.has_vote, now.dissents, 0).max()
    return contest.task.restarts | (dissents > contest.recipe.easy_dissents)


def is_sweeping(contest: Contest, now: Standings) -> Array:
    """Whether some of the leader's integers have yet to be tried one step down and one step up."""
    integer = contest.task.space.integer
    if integer is None or not contest.sweeps_integers:
        return jnp.array(False)
    return now.tries[contest.hopping].astype(jnp.int32) < 2 * integer.sum(dtype=jnp.int32)


def merit(contest: Contest, now: Standings) -> Array:
    """The factor on each share. Wins and votes raise it, and descents tire of their dissents."""
    recipe = contest.recipe
    earned = 1 + recipe.merit_per_win * now.wins
    if not contest.task.restarts:
        earned += recipe.merit_of_agreeing * now.votes / jnp.maximum(now.tries, 1)
    tiring = recipe.tiring_with_gradients if contest.has_gradients else recipe.tiring
    in_vain = jnp.where(contest.uses(Method.DESCENT), now.tries - now.votes, 0)
    return earned / (1 + in_vain / tiring)
