"""What a stage is told: how much it may spend, where it starts, and whom it must beat."""

import jax.numpy as jnp
from jax import Array

from jaxde.auto import turns, votes
from jaxde.auto.contenders import Contender, Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.descents import zoom
from jaxde.descents.brief import Brief, Rival
from jaxde.inputs.space.space import Space
from jaxde.numerics.random import CHOICES, child_key
from jaxde.operators.draws import Draws
from jaxde.operators.quasi_random import quasi_random
from jaxde.operators.repair import clip, mirror
from jaxde.outcome import Outcome

MEAN_DRAWS, LAST_MEAN_DRAWS = 32, 256  # to compare two points, and for the value that is reported
_LAST_MEAN_DIVISOR = 12  # but that takes no more than this part of the budget
_LOOK_DIVISOR = 8  # a small budget must not all go on one look around
_LSRTDE_PERCENT = 40  # of the budget: it plans its shrinking by what it is given
_MOST_RESAMPLING = 3  # usual costs, or it would creep along a curved valley for the whole budget
_SPARE_DIVISOR, _SPARE_DIVISOR_UNDER_NOISE = 8, 2  # a descent spares a part, in case it fails
_LARGEST_COUNT = 2**30  # sums of counts must fit an int32

# A search's pace is a population's spread, or a descent's recent gain. Along a valley it gains many
# paces. Marquardt's does not crawl so, and with restarts a fresh start beats slow differences.
_HOPE, _HOPE_ON_A_FIT, _HOPE_WITH_RESTARTS = 1e5, 1e4, 1e3
_NOISE_DIVISOR = 100  # two values at one point show noise beyond `votes.rounding` over this

# Deviations of CMA-ES, in widths of the box
_WIDE = 0.2  # from anywhere, it first samples most of the box
_FINE, _FINE_UNDER_NOISE = 1e-3, 0.02  # a refinement. Any closer, and noise would hide the slope.

# A hard fit draws some starts toward 0. In many variables that finds more than a zoom, if the box
# is only ten times too wide.
_SHRINKING_CHANCE = 0.5
_SHAKE, _NARROWING = 0.4, 100  # a hop moves by this part of the box, or up to so many times less
_REDRAW_CHANCE, _REDRAWN = 0.5, 2  # or about so many variables go anywhere, as an atom may


def at_the_leader(contest: Contest, now: Standings, allowance: Array) -> Brief:
    task, x, fitness = contest.task, now.leader.x, now.leader.fitness
    value = jnp.where(fitness.feasible, fitness.value, jnp.nan)
    is_impatient = task.restarts and not contest.has_gradients
    hope = _HOPE_WITH_RESTARTS if is_impatient else _HOPE_ON_A_FIT if contest.is_fit else _HOPE
    rounding = votes.rounding(abs(now.found.fitness.value) + now.scale) / _NOISE_DIVISOR
    return Brief(
        x=x,
        value=jnp.full_like(value, jnp.nan),
        is_anywhere=jnp.array(False),
        zooms=jnp.array(False),
        allowance=allowance,
        deviation=jnp.full_like(value, _WIDE),
        most_noise=jnp.where(~now.is_noisy & task.nature.on_host, rounding, jnp.inf),
        rival=Rival(x, value, jnp.full_like(value, hope), ~now.is_noisy & (not task.restarts)),
        scale=now.scale,
    )


def going_on(contest: Contest, outcome: Outcome, descends: Array) -> Brief:
    """For a descent or a mean at the point that an attempt has just found."""
    now: Standings = outcome.memory
    mean = contest.left(outcome).clip(0, MEAN_DRAWS)
    brief = at_the_leader(contest, now, jnp.where(descends, _of_a_descent(contest, outcome), mean))
    # A descent that nears a rough leader goes on: if it repeats the leader's value, no costly
    # refinement is needed. A zoomed one can vote only by its value.
    goes_to_its_end = now.is_rough | now.brief.zooms
    rival = brief.rival._replace(ends_search=brief.rival.ends_search & ~goes_to_its_end)
    x, value = now.found.x, now.found.fitness.value
    return brief._replace(x=x, value=value, zooms=now.brief.zooms, rival=rival)


def last_mean(contest: Contest) -> Array:
    return jnp.clip(contest.task.max_evals // _LAST_MEAN_DIVISOR, 1, LAST_MEAN_DRAWS)


def _of_a_descent(contest: Contest, outcome: Outcome) -> Array:
    """Its allowance, which is enough for a long valley."""
    dim, left = contest.dim, contest.left(outcome)
    most = 10_000 + 100 * dim if contest.has_gradients else (200 + 10 * dim) * contest.step_cost
    spare = left // jnp.where(outcome.memory.is_noisy, _SPARE_DIVISOR_UNDER_NOISE, _SPARE_DIVISOR)
    return jnp.minimum(left - spare, min(most, _LARGEST_COUNT))


def _allowance(contest: Contest, outcome: Outcome, own: Contender) -> Array | int:
    budget = contest.task.max_evals
    match own.method:
        case Method.DESCENT:
            return _of_a_descent(contest, outcome)
        case Method.SCOUT | Method.SAMPLE:  # they have no stop rule
            return jnp.clip(budget // _LOOK_DIVISOR, own.least, own.cost)
        case Method.LSRTDE:  # nor has this one
            return jnp.maximum(budget // 100 * _LSRTDE_PERCENT, min(own.cost, _LARGEST_COUNT))
        case Method.LARGEST:
            return min(_MOST_RESAMPLING * own.cost, _LARGEST_COUNT)
    return budget


def of_an_attempt(contest: Contest, outcome: Outcome, chosen: Array, room: Array) -> Brief:
    """The `chosen` contender starts anywhere, or near the best point."""
    now, space, x = outcome.memory, contest.task.space, outcome.x
    allowances = [_allowance(contest, outcome, own) for own in contest.contenders.values()]
    brief = at_the_leader(contest, now, jnp.minimum(jnp.stack(allowances)[chosen], room))
    kinds = contest.is_local, contest.zooms, contest.uses(Method.DESCENT)
    is_local, zooms, is_descent = jnp.array(kinds)[:, chosen]

    # Independent starts could all fall into one wrong basin, so each is far from those before it.
    sequence = Draws(child_key(contest.task.key, CHOICES, jnp.int32(0)), 0, 0, x.dtype)
    unit = quasi_random(sequence, now.tries[chosen].astype(jnp.uint32), contest.dim)
    anywhere = zoom.spread(space, unit, zooms)
    draws = Draws(child_key(contest.task.key, CHOICES, outcome.nfev), 0, 0, x.dtype)
    if contest.is_fit:
        shrinks = turns.is_hard(contest, now) & ~zooms & (draws.uniform() < _SHRINKING_CHANCE)
        shrunk = clip(anywhere * draws.uniform(contest.dim) ** 2, space.low, space.high)
        anywhere = jnp.where(shrinks & zoom.spans_decades(space), shrunk, anywhere)
    start = jnp.where(is_local, _hop(zoom.around(space, x, zooms), x, anywhere, draws), anywhere)
    if space.integer is not None:
        row = contest.row("neighbour")
        start = jnp.where(chosen == row, _neighbour(space, x, now.tries_since[row]), start)
    ends_search = (brief.rival.ends_search | is_descent) & (contest.is_fit | ~zooms)
    fine = jnp.where(now.is_noisy, _FINE_UNDER_NOISE, _FINE).astype(x.dtype)
    return brief._replace(
        x=jnp.where(is_descent, start, x),
        is_anywhere=~is_local,
        zooms=zooms,
        deviation=jnp.where(is_local, fine, brief.deviation),
        rival=brief.rival._replace(ends_search=ends_search),
    )


def _hop(space: Space, x: Array, anywhere: Array, draws: Draws) -> Array:
    """A start away from `x`: all variables move a little, or a few go anywhere."""
    (coin, narrowing), (shift, dice) = draws.uniform(2), draws.uniform(2, space.dim)
    step = _SHAKE / (1 + _NARROWING * narrowing**2) * (2 * shift - 1) * space.widths
    redrawn = jnp.where((dice == dice.min()) | (dice * space.dim < _REDRAWN), anywhere, x)
    return jnp.where(coin < _REDRAW_CHANCE, redrawn, mirror(x + step, space.low, space.high))


def _neighbour(space: Space, x: Array, tries: Array) -> Array:
    """`x` with one integer a step down or up. The tries take these in turn."""
    assert space.integer is not None
    number = tries.astype(jnp.int32)
    moves = space.integer & (jnp.cumsum(space.integer, dtype=jnp.int32) == number // 2 + 1)
    return clip(jnp.where(moves, jnp.where(number % 2, x + 1, x - 1), x), space.low, space.high)
