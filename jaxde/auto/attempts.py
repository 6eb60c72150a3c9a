"""The course of one attempt: a search, then perhaps a descent, and under noise a mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import CmaEs
from jaxde.algorithms.core.state import State
from jaxde.auto import briefs, ending, votes
from jaxde.auto.contenders import Method, Part
from jaxde.auto.contest import Contest
from jaxde.auto.standings import Standings
from jaxde.descents.brief import Found
from jaxde.inputs.space.fitness import worst_like
from jaxde.numerics.trees import choose
from jaxde.operators.repair import clip
from jaxde.outcome import Outcome
from jaxde.run.task import Ending, Task

# During a stage


def target(task: Task, outcome: Outcome) -> Array:
    """The value at which a single evaluation ends a stage. Under noise there is none."""
    return jnp.where(task.nature.is_noisy | outcome.memory.is_noisy, jnp.nan, task.target)


# At the end of a stage


def handed_in(contest: Contest, outcome: Outcome, found: Found, descends: Array) -> Outcome:
    """The run on its way to `decide`, with what its stage has found."""
    if contest.is_fit and found.is_suspect is None:  # only a descent sees the residuals
        found = found._replace(is_suspect=jnp.array(True))
    now = outcome.memory._replace(found=found, came_from=outcome.stage, descends=descends)
    return outcome.replace(stage=contest.stage(Method.DECISION), memory=now)


def after_a_population(contest: Contest, ended: Ending, outcome: Outcome) -> Outcome:
    """Its best point gets a descent, unless it has settled or is far behind the leader."""
    state, now, is_opening = ended.state, outcome.memory, ended.earlier.episodes == 0
    reach = contest.recipe.hopeless_spreads * state.spread
    is_settled = ended.verdict.converged & ~is_opening
    best = _member_to_go_on_from(contest.task, state, is_opening)
    x = state.space.snap(_steadiest_point(contest, now, ended, best))
    found = Found.plain(x, state.fitness[best])._replace(
        tolerance=jnp.where(is_settled & (state.spread < jnp.inf), reach, 0),
        is_settled=is_settled,
        is_futile=state.flat & is_opening,  # see `ending.is_flat`
    )
    is_far_behind = ended.verdict.given_up & (state.best_fun - now.brief.rival.value > reach)
    # A population settles near an active constraint, and a descent still gains by sliding along it.
    is_done = is_far_behind | (is_settled & (not contest.task.constrained))
    rises = abs(state.fitness.value - state.best_fun)
    scale = jnp.where(is_opening, jnp.where(rises < jnp.inf, rises, 0).max(), now.scale)
    plateau = jnp.where(is_opening, _plateau(contest, state), now.plateau)
    outcome = outcome.replace(memory=now._replace(scale=scale, plateau=plateau))
    return handed_in(contest, outcome, found, descends=is_opening | ~is_done)


def _plateau(contest: Contest, state: State) -> Array:
    """The worst value, if half of the members share it."""
    values, worst = state.fitness.value, state.worst_fun
    is_level = worst - values <= contest.recipe.level * state.spread
    return jnp.where(2 * is_level.sum(dtype=jnp.int32) >= len(values), worst, jnp.nan)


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
    centre = method.steady_centre(state)
    # A running mean of the refinements' centres cancels their noise.
    row = contest.row(Part.REFINING)
    mixed = now.leader.x + (centre - now.leader.x) * (2 / (now.tries[row] + 2))
    centre = jnp.where(now.contender == row, clip(mixed, state.space.low, state.space.high), centre)
    return jnp.where(now.is_noisy & (state.memory.age > 0), centre, state.x[best])


# Between stages


def decide(contest: Contest, outcome: Outcome) -> Outcome:
    """The attempt goes on to a descent or to a mean, or else it is over."""
    now, left = _informed(contest, outcome), contest.left(outcome)
    found, outcome = now.found, outcome.replace(memory=now)
    is_mean = now.came_from == contest.stage(Method.AVERAGING)
    can_descend = contest.may_descend(now) & (found.fitness.value < jnp.inf) & (left > 1)
    descends = now.descends & can_descend
    goes_on = descends | (now.is_noisy & ~is_mean & (left > 0))

    allowance = jnp.where(
        descends,
        briefs.allowance_of_a_descent(contest, outcome),
        left.clip(0, contest.recipe.mean_draws),
    )
    brief = briefs.going_on(contest, now, allowance)
    handed_on = outcome.replace(
        stage=jnp.where(descends, contest.stage(Method.DESCENT), contest.stage(Method.AVERAGING)),
        memory=now._replace(brief=brief),
    )
    over = ending.next_attempt(contest, votes.tallied(contest, outcome, is_mean))
    outcome = choose(goes_on, handed_on, over)
    return ending.with_status(contest, outcome, is_between_attempts=~goes_on)


def _informed(contest: Contest, outcome: Outcome) -> Standings:
    """The standings with what the last stage has shown about the objective."""
    now: Standings = outcome.memory
    has_descended = now.came_from == contest.stage(Method.DESCENT)
    has_opened = (now.came_from == contest.stage(Method.SCOUT)) & (outcome.episodes == 1)
    nobody = Found.plain(now.found.x, worst_like(now.found.fitness))
    nobody = nobody._replace(is_suspect=now.found.is_suspect)
    # A descent is futile if the values are too vast for its arithmetic, as any line search is.
    to_blame = jnp.where(
        has_descended, contest.uses(Method.DESCENT, Method.COORDINATES), contest.only(now.contender)
    )
    return now._replace(
        leader=choose(has_opened, nobody, now.leader),
        barred=now.barred | (to_blame & now.found.is_futile),
        noise=_noise(contest, now, has_descended),
    )


def _noise(contest: Contest, now: Standings, has_descended: Array) -> Array:
    """A descent evaluates its start again, and so shows noise that nobody has declared."""
    nature, seen = contest.task.nature, now.found.noise
    noise = votes.as_known_noise(now.noise) if nature.is_noisy else now.noise
    differs = (now.brief.most_noise < seen) & (seen < jnp.inf)
    return jnp.where(differs & has_descended, seen, noise) if nature.on_host else noise
