"""The course of one attempt: a search, then perhaps a descent, and under noise a mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import CmaEs
from jaxde.algorithms.core.state import State
from jaxde.algorithms.settling import HOPELESS
from jaxde.auto import briefs, ending, votes
from jaxde.auto.contenders import Method
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.descents.brief import Found
from jaxde.inputs.space.fitness import worst_like
from jaxde.numerics.trees import choose
from jaxde.operators.repair import clip
from jaxde.outcome import Outcome
from jaxde.run.task import Ending, Task


def target(task: Task, outcome: Outcome) -> Array:
    """The value at which a single evaluation ends a stage. Under noise there is none."""
    return jnp.where(task.nature.is_noisy | outcome.memory.is_noisy, jnp.nan, task.target)


def handed_in(contest: Contest, outcome: Outcome, found: Found, descends: Array) -> Outcome:
    """The run on its way to `decide`, with what its stage has found."""
    now = outcome.memory._replace(found=found, came_from=outcome.stage, descends=descends)
    return outcome.replace(stage=contest.stage(Method.DECISION), memory=now)


def after_a_population(contest: Contest, ended: Ending, outcome: Outcome) -> Outcome:
    """Its best point gets a descent, unless it has settled or is far behind the leader."""
    task, state, now = contest.task, ended.state, outcome.memory
    is_opening, reach = ended.earlier.episodes == 0, HOPELESS * state.spread
    # `ftol` stops a population, but does not show that it has reached a minimum.
    is_settled = ended.verdict.converged & jnp.isnan(task.ftol) & ~is_opening
    best = _member_to_go_on_from(task, state, is_opening)
    x = state.space.snap(_steadiest_point(contest, now, ended, best))
    found = Found.plain(x, state.fitness[best])._replace(
        tolerance=jnp.where(is_settled & (state.spread < jnp.inf), reach, 0),
        is_settled=is_settled,
        is_suspect=jnp.array(contest.is_fit),  # only a descent sees the residuals
    )
    is_far_behind = ended.verdict.given_up & (state.best_fun - now.brief.rival.value > reach)
    # A population settles near an active constraint, and a descent still gains by sliding along it.
    is_done = is_far_behind | (is_settled & (not task.constrained))
    now = choose(is_opening, _opened(contest, now, state, found), now)
    return handed_in(contest, outcome.replace(memory=now), found, is_opening | ~is_done)


def _opened(contest: Contest, now: Standings, state: State, found: Found) -> Standings:
    """With what the first population shows of the objective, and nobody in the lead."""
    values, worst = state.fitness.value, state.worst_fun
    rises = abs(values - state.best_fun)
    on_the_worst = (worst - values <= votes.LEVEL * state.spread).sum(dtype=jnp.int32)
    # On a fit without a guess, the opening only picks the start of the first random descent.
    is_a_descent = contest.is_fit and not len(contest.task.x0)
    return now._replace(
        leader=Found.plain(found.x, worst_like(found.fitness)),
        contender=jnp.int32(contest.row("descent" if is_a_descent else "opening")),
        scale=jnp.where(rises < jnp.inf, rises, 0).max(),
        plateau=jnp.where(2 * on_the_worst >= len(values), worst, jnp.nan),
        is_flat=state.flat,
    )


def _member_to_go_on_from(task: Task, state: State, is_opening: Array) -> Array:
    """The best one, except that the user's guess gets the first descent."""
    if not len(task.x0):
        return state.best
    is_given = np.arange(len(state.x)) < len(task.x0)
    guess = choose(is_given, state.fitness, state.fitness[0]).best()
    return jnp.where(is_opening & (state.generation == 1), guess, state.best)


def _steadiest_point(contest: Contest, now: Standings, ended: Ending, best: Array) -> Array:
    """Under noise, the average centre of CMA-ES is nearer the minimum than its luckiest member."""
    method, state = ended.method, ended.state
    if not (isinstance(method, CmaEs) and contest.may_meet_noise):
        return state.x[best]
    centre, row = method.steady_centre(state), contest.row("refinement")
    # A running mean of the refinements' centres cancels their noise.
    mixed = now.leader.x + (centre - now.leader.x) * (2 / (now.tries_since[row] + 2))
    centre = jnp.where(now.contender == row, clip(mixed, state.space.low, state.space.high), centre)
    return jnp.where(now.is_noisy & (state.memory.age > 0), centre, state.x[best])


def decide(contest: Contest, outcome: Outcome) -> Outcome:
    """The attempt goes on to a descent or to a mean, or else it is over."""
    now, left = _informed(contest, outcome.memory), contest.left(outcome)
    outcome = outcome.replace(memory=now)
    is_mean = now.came_from == contest.stage(Method.AVERAGING)
    can_descend = now.may_descend(contest.task) & (now.found.fitness.value < jnp.inf) & (left > 1)
    descends = now.descends & can_descend
    goes_on = descends | (now.is_noisy & ~is_mean & (left > 0))
    handed_on = outcome.replace(
        stage=jnp.where(descends, contest.stage(Method.DESCENT), contest.stage(Method.AVERAGING)),
        memory=now._replace(brief=briefs.going_on(contest, outcome, descends)),
    )
    over = ending.after_an_attempt(contest, votes.tallied(contest, outcome, is_mean))
    outcome = choose(goes_on, handed_on, over)
    return ending.with_status(contest, outcome, is_between_attempts=~goes_on)


def _informed(contest: Contest, now: Standings) -> Standings:
    """The standings with what the last stage has shown about the objective."""
    nature, seen = contest.task.nature, now.found.noise
    has_descended = now.came_from == contest.stage(Method.DESCENT)
    # A descent is futile if the values are too vast for its arithmetic, as any line search is.
    follow_slopes = contest.uses(Method.DESCENT, Method.COORDINATES)
    to_blame = jnp.where(has_descended, follow_slopes, contest.only(now.contender))
    # A descent evaluates its start again, and so shows noise that nobody has declared.
    shows_noise = nature.on_host & has_descended & (now.brief.most_noise < seen) & (seen < jnp.inf)
    noise = votes.as_known_noise(now.noise) if nature.is_noisy else now.noise
    barred = now.barred | (to_blame & now.found.is_futile)
    return now._replace(barred=barred, noise=jnp.where(shows_noise, seen, noise))
