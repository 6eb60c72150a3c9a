"""What an attempt that is over means for the leader, and how sure the votes make it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.auto.contenders import Method, Part
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.numerics.trees import choose
from jaxde.operators.statistics import is_on_a_bound
from jaxde.outcome import Outcome

_SAFELY_NORMAL = 4  # times the smallest normal number


class Likeness(NamedTuple):
    """Of an attempt's end to the leader."""

    in_value: Array
    in_place: Array

    @property
    def agrees(self) -> Array:
        return self.in_value | self.in_place


def tallied(contest: Contest, outcome: Outcome, is_mean: Array) -> Outcome:
    """The run once an attempt is over. `is_mean` says that it ended with a mean of fresh values."""
    now: Standings = outcome.memory
    own, like = contest.only(_voter(contest, now)), likeness(contest, now)
    leads = takes_the_lead(contest, now, like, is_mean)
    is_new = leads & ~like.agrees & ~now.is_last  # a new answer, and not the old one made better
    is_best = (now.found.x == outcome.x).all()
    vote = own & contest.has_vote & (like.agrees | is_new)
    after = now._replace(
        leader=choose(leads, now.found, now.leader),
        tries=now.tries + own,
        votes=jnp.where(is_new, 0, now.votes) + vote,
        wins=jnp.where(leads & ~like.in_value, now.wins / contest.recipe.win_decay + own, now.wins),
        spent=now.spent + jnp.where(own, charges(contest, outcome), 0),
        is_isolated=jnp.where(like.agrees, like.in_place | now.is_noisy, now.is_isolated | is_new),
        is_guess_best=jnp.where(is_best, follows_the_guess(contest, now), now.is_guess_best),
        is_rough=needs_refining(contest, now, like, is_best, is_new),
        noise=jnp.where(leads & is_mean, as_known_noise(now.found.noise), now.noise),
    )
    after = _with_special_tallies(contest, outcome, after, own & ~vote, is_new)
    # Under noise the lowest value is only the luckiest, so the result is the leader's mean.
    x, fitness = choose(now.is_noisy, after.leader[:2], (outcome.x, outcome.fitness))
    agreeing = after.votes.astype(jnp.int32).sum(dtype=jnp.int32)
    return outcome.replace(x=x, fitness=fitness, agreeing=agreeing, memory=after)


def _with_special_tallies(
    contest: Contest, outcome: Outcome, after: Standings, did_not_vote: Array, is_new: Array
) -> Standings:
    """Counts what a new leader brings about, and the attempts that saw only a plateau."""
    now: Standings = outcome.memory
    # A local attempt has no vote. On fits and with integers, where votes are scarce, a leader that
    # it has found starts with one all the same, in the name of the random descents.
    is_first = (
        is_new & (contest.is_fit or contest.sweeps_integers) & did_not_vote.any() & ~now.is_noisy
    )
    first = is_first & contest.only(contest.row(Part.RANDOM_DESCENT))
    # The refinement and the sweep over integers count their tries for each leader anew.
    refines, sweeps = contest.only(contest.row(Part.REFINING)), contest.only(contest.hopping)
    begins_anew = is_new & (refines | (sweeps & contest.sweeps_integers))
    return after._replace(
        tries=jnp.where(begins_anew, 0, after.tries + first),
        votes=after.votes + first,
        blanks=now.blanks + (did_not_vote & has_seen_nothing(contest, now)),
        led_since=jnp.where(is_new, outcome.nfev, now.led_since),
    )


def likeness(contest: Contest, now: Standings) -> Likeness:
    found, leader = now.found, now.leader
    value, rival = found.fitness.value, leader.fitness.value
    are_sound = found.fitness.feasible & leader.fitness.feasible & (rival < jnp.inf)
    tolerance = found.tolerance + leader.tolerance + contest.rounding(value)
    in_value = are_sound & ((abs(value - rival) <= tolerance) | (value == rival))
    in_place = are_sound & now.brief.rival.is_around(contest.task.space, found.x)
    return Likeness(in_value, in_place & in_value if contest.is_fit else in_place)


def has_seen_nothing(contest: Contest, now: Standings) -> Array:
    """An attempt that never left a plateau says nothing against the leader."""
    depth = now.plateau - now.leader.fitness.value
    return abs(now.found.fitness.value - now.plateau) < contest.recipe.level * depth


def takes_the_lead(contest: Contest, now: Standings, like: Likeness, is_mean: Array) -> Array:
    """A better point leads, and under noise a better mean. So does a fresh mean of the leader."""
    value, rival = now.found.fitness.value, now.leader.fitness.value
    is_independent = now.is_noisy | ~follows_the_guess(contest, now)
    is_comparable = is_mean | ~now.is_noisy | (rival != rival)
    is_refined = _is_refining(contest, now) & like.agrees & (value < jnp.inf)
    leader = now.leader.fitness
    if leader.violation is not None:  # a mean is never `EXACT`, so it must not lose by that
        least = jnp.where(is_mean, jnp.maximum(leader.violation, 0), leader.violation)
        leader = dataclasses.replace(leader, violation=least)
    wins = now.found.fitness.beats(leader) & is_independent & is_comparable
    return wins | (is_mean & (now.is_last | is_refined))


def follows_the_guess(contest: Contest, now: Standings) -> Array:
    """Whether the attempt began at `x0`, or near where that led.

    Its point may be the result, but does not lead: the user may know of a well that no random start
    would find, and the votes for that would never come.
    """
    is_from_x0 = (now.contender == contest.row(Part.OPENING)) & (len(contest.task.x0) > 0)
    return is_from_x0 | (now.is_guess_best & _is_local(contest, now))


def needs_refining(
    contest: Contest, now: Standings, like: Likeness, is_best: Array, is_new: Array
) -> Array:
    """Whether the best point still needs a refinement after this attempt.

    A new best value needs one, and so does a new leader under noise. Without noise, the need ends
    if the attempt has settled, or if an independent one reaches the same value.
    """
    is_repeated = like.in_value & ~now.is_guess_best & ~_is_local(contest, now)
    is_rough = now.is_rough | (is_best & ~like.in_value)
    is_rough &= ~(is_best & now.found.is_settled) & ~is_repeated
    return jnp.where(now.is_noisy, now.is_rough | is_new, is_rough) & ~_is_refining(contest, now)


def charges(contest: Contest, outcome: Outcome) -> Array:
    """What each contender would be charged for this attempt.

    A descent pays for its gradients, and at least its usual cost, or it would get turn after turn
    on a plateau.
    """
    used = (outcome.nfev - outcome.memory.began).astype(outcome.x.dtype)
    with_gradients = used * (1 + contest.gradient_cost * contest.has_gradients)
    descended = jnp.maximum(with_gradients, contest.as_array(contest.costs))
    return jnp.where(contest.uses(Method.DESCENT), descended, used)


def confidence(contest: Contest, now: Standings) -> Array:
    """The sum, over the contenders, of their votes over the votes that each would need alone."""
    least, per_dissent, most = contest.as_array(contest.votes).T
    least = jnp.where(is_doubtful(contest, now), contest.recipe.doubt_factor * least, least)
    needed = jnp.minimum(least + per_dissent * now.dissents, most)
    return (now.votes / jnp.maximum(needed, 1)).sum()


def is_doubtful(contest: Contest, now: Standings) -> Array:
    """A plateau, or a slope that ends at a wall, draws most attempts whatever lies elsewhere.

    So may a fit that misses a part of the data's shape.
    """
    space, x = contest.task.space, now.leader.x
    if contest.is_fit:
        return ~now.is_isolated | space.on_bound(x, is_exact=True).any() | now.leader.is_suspect
    return ~now.is_isolated | is_on_a_bound(x, space).any()


def as_known_noise(noise: Array) -> Array:
    """At least a number that is safely positive, since 0 stands for no noise."""
    return jnp.maximum(noise, _SAFELY_NORMAL * float(jnp.finfo(noise.dtype).tiny))


def _voter(contest: Contest, now: Standings) -> Array:
    """On a fit, an opening without `x0` counts as one of the random descents."""
    if not contest.is_fit or len(contest.task.x0):
        return now.contender
    is_opening = (now.contender == contest.row(Part.OPENING)) & ~now.is_last
    return jnp.where(is_opening, contest.row(Part.RANDOM_DESCENT), now.contender)


def _is_local(contest: Contest, now: Standings) -> Array:
    return (contest.only(now.contender) & contest.is_local).any()


def _is_refining(contest: Contest, now: Standings) -> Array:
    return now.contender == contest.row(Part.REFINING)
