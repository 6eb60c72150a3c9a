"""The search stage: one population, from its first draw to its stop rule."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms import base
from jaxde.algorithms.state import State
from jaxde.algorithms.stopping import HOPELESS
from jaxde.numerics.hints import stored, when
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import child_key
from jaxde.numerics.trees import choose
from jaxde.operators.selection import Fitness
from jaxde.search import recording
from jaxde.search.polish import Finish, polish_best_member
from jaxde.search.task import DONE, Outcome, Run, Status, Task

_EPISODE_KEYS = 0
_WORTH_GROWING = 50  # generations that the budget must allow a doubled population


@dataclasses.dataclass(frozen=True)
class Episode:
    level: int  # how often the population has been doubled

    def begin(self, task: Task, outcome: Outcome) -> Run:
        first, key = outcome.episodes == 0, task.key
        if task.restarts:
            key = jnp.where(first, key, child_key(key, _EPISODE_KEYS, outcome.episodes))
        state = base.begin(
            task.algorithm_at(self.level),
            key,
            task.space,
            task.max_evals - task.polish_evals - outcome.nfev,
            task.x0,
            jnp.where(first, len(task.x0), 0),
            jnp.zeros(()) if task.constrained else None,
        )
        return Run(state=_packed(state), outcome=outcome, running=jnp.array(True))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        algorithm = task.algorithm_at(self.level)
        state = base.ask(algorithm, run.state.replace(space=task.space))
        state = state.replace(trial=stored(state.trial))
        asked = run.replace(state=state.replace(space=None))
        return asked, task.space.snap(state.trial), state.live & run.running

    def evaluate(self, task: Task, points: Array, live: Array) -> Fitness:
        assert task.objective is not None
        objective, count = (
            jax.vmap(task.objective),
            task.algorithm_at(self.level).trial_rows(task.space.dim),
        )
        values = jax.tree.map(stored, objective(points[:count]))
        if count == len(points):
            return values
        padded = jax.tree.map(lambda v: jnp.pad(v, (0, len(points) - count)), values)
        return when(live[-1], lambda: objective(points), padded)

    def tell(self, task: Task, run: Run, values: Fitness) -> Run:
        algorithm, before = task.algorithm_at(self.level), run.state.replace(space=task.space)
        state, selection = base.tell(algorithm, before, values)
        if task.polish is not None and task.polish.every:
            due = run.running & (before.generation % task.polish.every == 0) & ~before.fresh
            told = state
            state = when(due, lambda: polish_best_member(task, algorithm, told, due), told)
        stops = ~state.live.any() | self._verdicts(task, run.outcome, state).any()
        generation = recording.Generation(algorithm, state, selection, run.outcome)
        record = recording.update(task.recorders, generation, run.running, stops)
        return Run(
            state=choose(run.running, _packed(state), _packed(before)),
            outcome=run.outcome.replace(record=record),
            running=run.running & ~stops,
        )

    def _verdicts(self, task: Task, outcome: Outcome, state: State) -> Array:
        """Whether the target is reached, whether it has converged, and whether to give up."""

        def verdicts(algorithm: Any, state: State, ftol: Array, target: Array, rival: Any) -> Array:
            rule = jnp.where(jnp.isnan(ftol), algorithm.converged(state), state.spread < ftol)
            hopeless = algorithm.stalled(state) | (HOPELESS * state.spread < state.best_fun - rival)
            hopeless &= task.restarts & (ftol != 0)
            feasible = state.best_fitness.feasible
            pause = algorithm.may_stop(state) & ~state.fresh
            reached = (state.best_fun <= target) & (state.best_fun < jnp.inf)
            return feasible & jnp.stack([reached, rule & pause, hopeless & pause])

        has_rival = (outcome.episodes > 0) & outcome.fitness.feasible
        rival = jnp.where(has_rival, outcome.fitness.value, jnp.nan)
        algorithm = base.for_one_run(task.algorithm_at(self.level), state.x.dtype)
        return rewritten(verdicts)(algorithm, state, task.ftol, task.target, rival)

    def finish(self, task: Task, run: Run) -> Outcome:
        state, outcome = run.state.replace(space=task.space), run.outcome
        best, (reached, settled, hopeless) = (
            state.best_fitness,
            self._verdicts(task, outcome, state),
        )
        statuses = {
            Status.NO_FINITE_VALUE: ~(best.value < jnp.inf),
            Status.INFEASIBLE: ~best.feasible,
            Status.TARGET: reached,
            Status.FLAT: state.flat,
            Status.CONVERGED: settled,
        }
        status = jnp.int32(Status.BUDGET)
        for code, applies in reversed(statuses.items()):
            status = jnp.where(applies, jnp.int32(code), status)
        found = outcome.replace(x=task.space.snap(state.x[state.best]), fitness=best, status=status)
        outcome = choose((outcome.episodes == 0) | best.beats(outcome.fitness), found, outcome)
        stage = Finish.stage_after_search(task, outcome)
        if task.restarts:
            next_level = self._next_level(task, state.max_evals - state.nfev)
            stage = jnp.where(
                (settled | hopeless) & ~reached & (next_level != DONE), next_level, stage
            )
        return outcome.replace(
            nfev=outcome.nfev + state.nfev,
            generations=outcome.generations + state.generation,
            episodes=outcome.episodes + 1,
            stage=stage,
            record=recording.close(task.recorders, outcome.record, state),
        )

    def _next_level(self, task: Task, budget: Array) -> Array:
        higher = min(self.level + 1, task.levels - 1)
        size, larger = (task.algorithm_at(k).size(task.space.dim) for k in (self.level, higher))
        same = jnp.where(budget >= size, jnp.int32(self.level), DONE)
        is_time = task.max_evals - budget >= task.max_evals // 100 * task.algorithm.small_percent
        return jnp.where(is_time & (budget // _WORTH_GROWING >= larger), higher, same)


def _packed(state: State) -> State:
    """What crosses the loop boundary. All lanes share the space, and `ask` renews the trials."""
    return state.replace(space=None, trial=None)
