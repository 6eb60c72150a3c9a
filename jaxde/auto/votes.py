"""What an attempt that is over means for the leader, and how sure the votes make it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.auto.contenders import Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.numerics.trees import choose
from jaxde.operators.statistics import is_on_a_bound
from jaxde.outcome import Outcome

LEVEL = 1e-6  # of a plateau's height: values that differ by less are both on it
_SAME_VALUE = {"float64": 2e-12, "float32": 2e-5}  # relative: what a long sum may round away
_SHARP = 1e-4  # of a sum of squares: a difference that is far below its statistical error
_EXACT_FIT = 250  # times its value: with such a tolerance, the residuals are mere rounding
_WIN_DECAY = 2  # each new win divides the older ones
_DOUBT = 3  # times the votes, if the leader `is_doubtful`
_SAFELY_NORMAL = 4  # times the smallest normal number


def rounding(value: Array) -> Array:
    """By how much two values of that size may differ, and still be the same."""
    return jnp.where(jnp.isfinite(value), _SAME_VALUE[value.dtype.name] * abs(value), 0)


def tallied(contest: Contest, outcome: Outcome, is_mean: Array) -> Outcome:
    """The run once an attempt is over. `is_mean` says that it ended with a mean of fresh values."""
    now: Standings = outcome.memory
    own, found = contest.only(now.contender), now.found
    is_local = (own & contest.is_local).any()
    is_refinement = now.contender == contest.row("refinement")
    same_value, same_place = _likeness(contest, now)
    agrees, is_best = same_value | same_place, (found.x == outcome.x).all()

    # A point that comes from `x0` may be the result, but does not lead. The user may know of a well
    # that no random start would find, and the votes for that would never come.
    is_from_x0 = (now.contender == contest.row("opening")) & (len(contest.task.x0) > 0)
    follows_the_guess = is_from_x0 | (now.is_guess_best & is_local)
    is_ahead = _is_better(now, is_mean) & (now.is_noisy | ~follows_the_guess)
    # A fresh mean of the leader replaces the old one, which may have been lucky.
    is_refined = is_refinement & agrees & (found.fitness.value < jnp.inf)
    leads = is_ahead | (is_mean & (now.is_last | is_refined))
    is_new = leads & ~agrees & ~now.is_last  # a new answer, and not the old one made better
    # Whoever finds a leader has its first vote. That of a local attempt adds no `confidence`.
    vote = own & (is_new | (agrees & contest.has_vote))

    # A hop may not even have moved the variable that has no effect, so its place shows no well.
    is_witness = agrees & ~is_local
    after = now._replace(
        leader=choose(leads, now.found, now.leader),
        tries=now.tries + own,
        tries_before=jnp.where(is_new, now.tries + own, now.tries_before),
        votes=jnp.where(is_new, 0, now.votes) + vote,
        blanks=now.blanks + (own & ~vote & _has_seen_nothing(now)),
        wins=jnp.where(leads & ~same_value, now.wins / _WIN_DECAY + own, now.wins),
        spent=now.spent + jnp.where(own, _charges(contest, outcome), 0),
        led_since=jnp.where(is_new, outcome.nfev, now.led_since),
        is_isolated=jnp.where(is_witness, same_place | now.is_noisy, now.is_isolated | is_new),
        is_guess_best=jnp.where(is_best, follows_the_guess, now.is_guess_best),
        is_rough=_is_rough(now, is_new, is_best, same_value, is_local) & ~is_refinement,
        noise=jnp.where(leads & is_mean, as_known_noise(now.found.noise), now.noise),
    )
    # Under noise the lowest value is only the luckiest, so the result is the leader's mean.
    x, fitness = choose(now.is_noisy, after.leader[:2], (outcome.x, outcome.fitness))
    agreeing = after.votes.astype(jnp.int32).sum(dtype=jnp.int32)
    return outcome.replace(x=x, fitness=fitness, agreeing=agreeing, memory=after)


def _is_rough(
    now: Standings, is_new: Array, is_best: Array, same_value: Array, is_local: Array
) -> Array:
    """A new best value is rough, until it has settled or an independent attempt has repeated it."""
    was_or_is = now.is_rough | (is_best & ~same_value)
    is_repeated = same_value & ~now.is_guess_best & ~is_local
    is_exact = (is_best & now.found.is_settled) | is_repeated
    return jnp.where(now.is_noisy, now.is_rough | is_new, was_or_is & ~is_exact)


def _likeness(contest: Contest, now: Standings) -> tuple[Array, Array]:
    """Whether the attempt has ended at the leader's value, and whether at its place."""
    found, leader = now.found, now.leader
    value, rival = found.fitness.value, leader.fitness.value
    are_sound = found.fitness.feasible & leader.fitness.feasible & (rival < jnp.inf)
    tolerance = found.tolerance + leader.tolerance + rounding(value)
    same_value = are_sound & ((abs(value - rival) <= tolerance) | (value == rival))
    same_place = are_sound & now.brief.rival.is_around(contest.task.space, found.x)
    if not contest.is_fit:
        # Zoomed descents all crowd near 0, where a cusp can make the values differ widely.
        return same_value, same_place & (same_value | ~now.brief.zooms)
    # Where terms cancel, rounding makes the tolerance vast, and a whole valley would agree.
    is_exact = jnp.minimum(found.tolerance, leader.tolerance) >= _EXACT_FIT * value
    same_value &= same_place | is_exact | (abs(value - rival) <= _SHARP * value)
    return same_value, same_place & same_value


def _is_better(now: Standings, is_mean: Array) -> Array:
    """Than the leader. Under noise, only a mean can be compared with it."""
    leader = now.leader.fitness
    if leader.violation is not None:  # a mean is never `EXACT`, so it must not lose by that
        least = jnp.where(is_mean, jnp.maximum(leader.violation, 0), leader.violation)
        leader = dataclasses.replace(leader, violation=least)
    return now.found.fitness.beats(leader) & (is_mean | ~now.is_noisy | jnp.isnan(leader.value))


def _has_seen_nothing(now: Standings) -> Array:
    """An attempt that never left a plateau says nothing against the leader."""
    depth = now.plateau - now.leader.fitness.value
    return abs(now.found.fitness.value - now.plateau) < LEVEL * depth


def _charges(contest: Contest, outcome: Outcome) -> Array:
    """A descent pays for its gradients, and its usual cost even if a plateau ends it at once."""
    used = (outcome.nfev - outcome.memory.began).astype(outcome.x.dtype)
    descended = jnp.maximum(used * (1 + contest.gradient_cost), contest.column("cost"))
    return jnp.where(contest.uses(Method.DESCENT), descended, used)


def confidence(contest: Contest, now: Standings) -> Array:
    """The sum, over the contenders, of their votes over the votes that each would need alone."""
    rules = [each.votes or (jnp.inf, 0, jnp.inf) for each in contest.contenders.values()]
    least, per_dissent, most = jnp.array(rules, now.votes.dtype).T
    least = jnp.where(is_doubtful(contest, now), _DOUBT * least, least)
    return (now.votes / jnp.minimum(least + per_dissent * now.dissents, most)).sum()


def is_doubtful(contest: Contest, now: Standings) -> Array:
    """The leader draws attempts by its shape, or is a fit that misses a part of the data's."""
    return is_a_sink(contest, now) | now.leader.is_suspect


def is_a_sink(contest: Contest, now: Standings) -> Array:
    """A plateau, or a slope that ends at a wall, draws most attempts whatever lies elsewhere."""
    space, x = contest.task.space, now.leader.x
    on_a_bound = space.on_bound(x, is_exact=True) if contest.is_fit else is_on_a_bound(x, space)
    return ~now.is_isolated | on_a_bound.any()


def as_known_noise(noise: Array) -> Array:
    """At least a number that is safely positive, since 0 stands for no noise."""
    return jnp.maximum(noise, _SAFELY_NORMAL * float(jnp.finfo(noise.dtype).tiny))
