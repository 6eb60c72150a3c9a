"""When an episode ends, and what follows it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.base import Algorithm, for_one_run
from jaxde.algorithms.state import State
from jaxde.algorithms.stopping import HOPELESS, is_around
from jaxde.numerics.interpreter import rewritten
from jaxde.search.task import DONE, Outcome, Task

_WORTH_GROWING = 50  # generations that the budget must allow a larger population
_SAME_PLACE = 1e-3
_ON_A_BOUND = 2.0**-30  # in widths of the box
_BEYOND_DOUBT = 3e3  # a population that crawls along a valley trails by less, and may yet agree
_PER_DISSENT, _MOST_AGREEING = 2, 20  # each episode that ends elsewhere calls for more that agree


class Verdict(NamedTuple):
    reached: Array  # the target
    converged: Array
    given_up: Array  # a restart is worth more than going on
    same_place: Array  # as the best of the earlier episodes
    same_value: Array

    @property
    def agrees(self) -> Array:
        return self.same_place | self.same_value

    @property
    def ends(self) -> Array:
        return self.reached | self.converged | self.given_up


def _confirms(task: Task) -> Array | bool:
    """Whether the run repeats itself until its episodes agree: part of an algorithm's own rule."""
    return task.algorithm.episodes > 1 and not task.restarts and jnp.isnan(task.ftol)


def _is_confirmed(task: Task, outcome: Outcome, verdict: Verdict) -> Array:
    # A plateau, or a slope that ends at a wall, draws most episodes whatever lies elsewhere.
    low, high = task.space.low, task.space.high
    on_a_bound = (jnp.minimum(outcome.x - low, high - outcome.x) < _ON_A_BOUND * (high - low)).any()
    needed = task.algorithm.episodes * (1 + (on_a_bound | ~verdict.same_place))
    needed += _PER_DISSENT * (outcome.episodes - outcome.agreeing)
    return outcome.agreeing >= jnp.minimum(needed, _MOST_AGREEING)


def judge(task: Task, algorithm: Algorithm, earlier: Outcome, state: State) -> Verdict:
    def verdict(task: Task, algorithm: Algorithm, earlier: Outcome, state: State) -> Verdict:
        best, feasible = state.best_fun, state.best_fitness.feasible
        pause = feasible & algorithm.may_stop(state) & ~state.fresh
        rule = jnp.where(jnp.isnan(task.ftol), algorithm.converged(state), state.spread < task.ftol)
        reached, never = feasible & (best <= task.target) & (best < jnp.inf), jnp.array(False)
        if not task.repeats:
            return Verdict(reached, pause & rule, never, never, never)
        has_rival = (earlier.episodes > 0) & earlier.fitness.feasible
        gap = jnp.where(has_rival, best - earlier.fitness.value, jnp.nan)
        hopeless = (HOPELESS if task.restarts else _BEYOND_DOUBT) * state.spread < gap
        if task.restarts:
            given_up = (hopeless | algorithm.stalled(state)) & (task.ftol != 0)
            return Verdict(reached, pause & rule, pause & given_up, never, never)
        rounding = 1e3 * float(jnp.finfo(best.dtype).eps) * abs(best)
        same_value = abs(gap) <= HOPELESS * state.spread + rounding
        same_place = has_rival & is_around(state, earlier.x, _SAME_PLACE).all()
        given_up = pause & (hopeless | (same_place & (gap > 0)))
        return Verdict(reached, pause & rule, given_up, same_place, same_value)

    algorithm = for_one_run(algorithm, state.x.dtype)
    return rewritten(verdict)(task, algorithm, earlier.replace(record={}), state)


def next_level(task: Task, level: int, outcome: Outcome, verdict: Verdict) -> Array:
    """Of the episode after this one, which `outcome` already counts; or DONE."""
    budget = task.max_evals - task.polish_evals - outcome.nfev
    higher = min(level + 1, task.levels - 1)
    size, larger = (task.algorithm_at(k).size(task.space.dim) for k in (level, higher))
    is_time = outcome.nfev >= task.max_evals // 100 * task.algorithm.small_percent
    grows = is_time & (budget // _WORTH_GROWING >= larger)
    wanted = task.restarts | (_confirms(task) & ~_is_confirmed(task, outcome, verdict))
    goes_on = wanted & task.space.free.any() & verdict.ends & ~verdict.reached & (budget >= size)
    return jnp.where(goes_on, jnp.where(grows, higher, level), DONE).astype(jnp.int32)
