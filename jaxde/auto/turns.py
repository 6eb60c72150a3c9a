"""Whose turn it is."""

import jax.numpy as jnp
from jax import Array

from jaxde.auto import votes
from jaxde.auto.contenders import Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.descents import zoom

_EASY_DISSENTS_OF_A_FIT = 3  # a single peak already loses one descent in ten
_MERIT_PER_WIN = 2  # extra shares for a contender that has just found a better point
_MERIT_OF_AGREEING = 4  # one that keeps voting for the leader will soon confirm it
_TIRING = 100  # so many descents in vain halve their share
# With restarts, only this part of its next attempt's cost counts against a contender, so that long
# attempts start while they can still finish.
_FORESIGHT_WITH_RESTARTS = 0.1
# The zoomed descents that a leader must withstand, times D²
_TRIALS_IF_DISPUTED, _TRIALS_IF_DOUBTFUL, _TRIALS_ON_A_PLATEAU = 1, 2, 8
_HOPS_AMONG_KINKS = 100  # a broken line has a minimum in each gap between two observations
_MOST_COUNTED = 4  # variables. With more, no number of trials that one could afford would do.


def waits(contest: Contest, now: Standings, room: Array, owed: Array) -> Array:
    """What each contender will have spent, over its share. The least goes next, and inf never."""
    foresight = _FORESIGHT_WITH_RESTARTS if contest.task.restarts else 1
    spent = now.spent + contest.column("cost") * foresight
    share, least = contest.column("share") * _merit(contest, now), contest.column("least")
    can_start = (share > 0) & _takes_part(contest, now, owed) & (least <= room.astype(least.dtype))
    return jnp.where(can_start, spent / share, jnp.inf)


def _takes_part(contest: Contest, now: Standings, owed: Array) -> Array:
    """Few contenders start until the problem proves hard, so the others are never compiled."""
    can_descend = _can_descend(contest, now)
    is_wanted = contest.named("descent", "sample") | is_hard(contest, now) | ~can_descend
    is_wanted &= ~contest.named("neighbour")
    is_wanted &= ~contest.named("zoomed descent") | _looks_generous(contest, now)
    suits = can_descend | ~contest.uses(Method.DESCENT, Method.COORDINATES)
    return (is_wanted | owed) & suits & ~now.barred


def owes(contest: Contest, now: Standings) -> Array:
    """The contenders that have yet to try the leader, however many votes it has."""
    space, wanted = contest.task.space, jnp.zeros_like(now.tries)
    if space.integer is not None:
        wanted = jnp.where(contest.named("neighbour"), 2 * space.integer.sum(dtype=wanted.dtype), 0)
    if contest.task.nature.has_kinks:
        wanted = jnp.where(contest.named("hop"), _HOPS_AMONG_KINKS, wanted)
    if not contest.task.restarts:
        wanted = jnp.where(contest.named("zoomed descent"), _zoomed_trials(contest, now), wanted)
    # Descents alone could all miss a narrow well. A try that proved futile is no look around.
    useful_tries = jnp.where(now.barred, now.tries - 1, now.tries)
    has_looked = (contest.has_vote & ~contest.uses(Method.DESCENT) & (useful_tries > 0)).any()
    is_due = (now.tries_since < wanted) & _can_descend(contest, now) & ~now.barred
    return is_due | (contest.named("sample") & ~has_looked)


def _zoomed_trials(contest: Contest, now: Standings) -> Array:
    """A plateau confirms nothing: the answer may lie at a size that no start has had."""
    trials = jnp.where(is_hard(contest, now), _TRIALS_IF_DISPUTED, 0)
    trials = jnp.where(votes.is_doubtful(contest, now), _TRIALS_IF_DOUBTFUL, trials)
    trials = jnp.where(now.is_isolated, trials, _TRIALS_ON_A_PLATEAU)
    trials = jnp.where(_looks_generous(contest, now), trials, 0)
    return trials.astype(now.tries.dtype) * min(contest.dim, _MOST_COUNTED) ** 2


def _looks_generous(contest: Contest, now: Standings) -> Array:
    """The leader lies near 0 in the box, or is doubtful, and the box has room for other sizes."""
    space = contest.task.space
    is_tiny, has_room = zoom.is_tiny(space, now.leader.x).any(), zoom.spans_decades(space).any()
    # A trend alone is too little: noise can show one, and most real data do.
    is_poor_fit = now.leader.is_suspect & is_hard(contest, now)
    return is_tiny | (has_room & (votes.is_a_sink(contest, now) | is_poor_fit))


def _can_descend(contest: Contest, now: Standings) -> Array:
    return now.may_descend(contest.task) & ~contest.task.space.held.all()


def is_hard(contest: Contest, now: Standings) -> Array:
    dissents = jnp.where(contest.has_vote, now.dissents, 0).max()
    return contest.task.restarts | (dissents > (_EASY_DISSENTS_OF_A_FIT if contest.is_fit else 0))


def _merit(contest: Contest, now: Standings) -> Array:
    """The factor on each share. Wins and votes raise it, and descents in vain lower it."""
    earned = 1 + _MERIT_PER_WIN * now.wins
    if not contest.task.restarts:
        earned += _MERIT_OF_AGREEING * now.votes / jnp.maximum(now.tries, 1)
    in_vain = jnp.where(contest.uses(Method.DESCENT), now.tries - now.votes, 0)
    return earned / (1 + in_vain / _TIRING)
