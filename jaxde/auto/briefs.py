"""What a stage is told: how much it may spend, where it starts, and whom it must beat."""

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.resampling import Resampling
from jaxde.auto import turns
from jaxde.auto.contenders import Method, Part
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.descents.brief import Brief, Rival
from jaxde.numerics.random import CHOICES, child_key
from jaxde.operators.draws import Draws
from jaxde.operators.quasi_random import quasi_random
from jaxde.operators.repair import clip, mirror, spread_over
from jaxde.outcome import Outcome

_LARGEST_COUNT = 2**30  # sums of counts must fit an int32
_DRAWS_OF_A_HOP = 3  # for each variable


def at_the_leader(contest: Contest, now: Standings, allowance: Array) -> Brief:
    task, recipe = contest.task, contest.recipe
    x, fitness = now.leader.x, now.leader.fitness
    value = jnp.where(fitness.feasible, fitness.value, jnp.nan)
    is_impatient = task.restarts and not contest.has_gradients
    hope = jnp.full_like(value, recipe.hope_with_restarts if is_impatient else recipe.hope)
    rounding = contest.rounding(abs(now.found.fitness.value) + now.scale) / recipe.noise_divisor
    looks_for_noise = (now.noise == 0) & task.nature.on_host
    return Brief(
        x=x,
        value=jnp.full_like(value, jnp.nan),
        draws=jnp.int32(0),
        allowance=allowance,
        deviation=jnp.full_like(value, recipe.wide_deviation),
        most_noise=jnp.where(looks_for_noise, rounding, jnp.inf),
        rival=Rival(x, value, hope, ends_search=(now.noise == 0) & (not task.restarts)),
        scale=now.scale,
    )


def going_on(contest: Contest, now: Standings, allowance: Array) -> Brief:
    """For a descent or a mean at the point that an attempt has just found."""
    brief = at_the_leader(contest, now, allowance)
    rival = brief.rival
    if not contest.is_fit:
        # A descent that nears a rough leader goes on: if it repeats the leader's value, no costly
        # refinement is needed. On a fit, the descent ends with an exact value anyway.
        rival = rival._replace(ends_search=rival.ends_search & ~now.is_rough)
    return brief._replace(x=now.found.x, value=now.found.fitness.value, rival=rival)


def allowance_of_a_descent(contest: Contest, outcome: Outcome) -> Array:
    recipe, dim, left = contest.recipe, contest.dim, contest.left(outcome)
    most = recipe.descent_steps.at(dim) * contest.step_cost
    most = recipe.descent_evals.at(dim) if contest.has_gradients else most
    parts = left // recipe.spare_divisor_under_noise, left // recipe.spare_divisor
    return jnp.minimum(left - jnp.where(outcome.memory.is_noisy, *parts), min(most, _LARGEST_COUNT))


def allowance_of_the_last_mean(contest: Contest) -> Array:
    recipe = contest.recipe
    return jnp.clip(contest.task.max_evals // recipe.last_mean_divisor, 1, recipe.last_mean_draws)


def allowances(contest: Contest, outcome: Outcome, room: Array) -> Array:
    """For each contender, the most evaluations of its search. Most may take all the `room`."""
    recipe, budget = contest.recipe, contest.task.max_evals

    def of(method: Method, usual: int, least: int) -> Array:
        if method in (Method.SCOUT, Method.SAMPLE):  # they have no stop rule
            return jnp.clip(budget // recipe.scout_divisor, least, usual)
        if method is Method.LSRTDE:  # nor has this one, which spends what it is given
            parts, whole = recipe.lsrtde_share
            return jnp.maximum(budget // whole * parts, min(usual, _LARGEST_COUNT))
        if recipe.resampling_costs and isinstance(contest.populations.get(method), Resampling):
            return jnp.int32(min(recipe.resampling_costs * usual, _LARGEST_COUNT))
        return allowance_of_a_descent(contest, outcome) if method is Method.DESCENT else room

    methods = (contender.method for contender in contest.contenders)
    return jnp.minimum(jnp.stack(list(map(of, methods, contest.costs, contest.least))), room)


def placed(contest: Contest, outcome: Outcome, brief: Brief, chosen: Array) -> Brief:
    """The brief with the start of the `chosen` contender: anywhere, or near the best point."""
    recipe, x = contest.recipe, outcome.x
    kinds = contest.is_local, contest.uses(Method.DESCENT), contest.uses(Method.LARGER_CMAES)
    is_local, is_descent, is_larger = jnp.array(kinds)[:, chosen]
    draws = Draws(child_key(contest.task.key, CHOICES, outcome.nfev), 0, 0, x.dtype)
    reach, coin = draws.uniform(2)
    near = jnp.where(
        is_larger,
        recipe.larger_deviation + recipe.larger_deviation_range * reach,
        recipe.near_deviation / (1 + recipe.near_narrowing * reach**2),
    )
    fine = jnp.where(
        outcome.memory.is_noisy, recipe.refining_deviation_under_noise, recipe.refining_deviation
    )
    deviation = jnp.where(chosen == contest.row(Part.REFINING), fine.astype(x.dtype), near)
    anywhere, shift, dice = draws.uniform(_DRAWS_OF_A_HOP, contest.dim)
    anywhere = spread_over(contest.task.space, anywhere)
    anywhere = jnp.where(is_local, anywhere, _far_from_the_last(contest, outcome.memory))
    if contest.is_fit:
        anywhere = _toward_zero(contest, outcome.memory, anywhere, draws)
    start = _hop(contest, x, near, coin, anywhere, shift, dice)
    if contest.sweeps_integers:
        now = outcome.memory
        start = jnp.where(turns.is_sweeping(contest, now), _next_neighbour(contest, now, x), start)
    start = jnp.where(is_local, start, anywhere)
    return brief._replace(
        x=jnp.where(is_descent, start, x),
        draws=jnp.where(is_local, 0, recipe.start_draws).astype(jnp.int32),
        deviation=jnp.where(is_local, deviation, brief.deviation),
        rival=brief.rival._replace(ends_search=brief.rival.ends_search | is_descent),
    )


def _far_from_the_last(contest: Contest, now: Standings) -> Array:
    """A few independent starts could all fall into one wrong basin, and confirm it."""
    space, number = contest.task.space, now.tries[contest.row(Part.RANDOM_DESCENT)]
    first = Draws(child_key(contest.task.key, CHOICES, jnp.int32(0)), 0, 0, space.low.dtype)
    return spread_over(space, quasi_random(first, number.astype(jnp.uint32), contest.dim))


def _toward_zero(contest: Contest, now: Standings, x: Array, draws: Draws) -> Array:
    """The box of a fit is often far too wide, and the answer then lies near its end at 0."""
    space, recipe = contest.task.space, contest.recipe
    end = clip(jnp.zeros_like(x), space.low, space.high)
    shrinks = turns.is_hard(contest, now) & (draws.uniform() < recipe.shrinking_chance)
    shrunk = clip(
        end + (x - end) * draws.uniform(len(x)) ** recipe.shrinking, space.low, space.high
    )
    is_plain = True if space.logs is None else space.logs.low == 0
    return jnp.where(shrinks & is_plain, shrunk, x)


def _hop(contest: Contest, x: Array, deviation: Array, coin: Array, *drawn: Array) -> Array:
    """A start away from `x`: all variables move a little, or a few go anywhere."""
    recipe, space, (anywhere, shift, dice) = contest.recipe, contest.task.space, drawn
    step = (recipe.shake * deviation) * (2 * shift - 1) * space.widths
    shaken = mirror(x + step, space.low, space.high)
    is_redrawn = (dice == dice.min()) | (dice * space.dim < recipe.redrawn_variables)
    redrawn = jnp.where(is_redrawn, anywhere, x)
    return jnp.where(coin < recipe.redraw_chance, redrawn, shaken)


def _next_neighbour(contest: Contest, now: Standings, x: Array) -> Array:
    """`x` with one integer a step down or up. The local descents take these in turn."""
    space, number = contest.task.space, now.tries[contest.hopping].astype(jnp.int32)
    assert space.integer is not None
    moves = space.integer & (jnp.cumsum(space.integer, dtype=jnp.int32) == number // 2 + 1)
    return clip(jnp.where(moves, jnp.where(number % 2, x + 1, x - 1), x), space.low, space.high)
