"""The search stage: one population, from its first draw to its stop rule."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms import base
from jaxde.algorithms.state import State
from jaxde.numerics.hints import stored, when
from jaxde.numerics.random import child_key
from jaxde.numerics.trees import choose
from jaxde.operators.selection import Fitness
from jaxde.search import recording, restarts
from jaxde.search.polish import Finish, polish_best_member
from jaxde.search.task import DONE, Outcome, Run, Status, Task

_EPISODE_KEYS = 0


@dataclasses.dataclass(frozen=True)
class Episode:
    level: int  # how often the population has been doubled

    def begin(self, task: Task, outcome: Outcome) -> Run:
        first, key = outcome.episodes == 0, task.key
        if task.repeats:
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
        stops = ~state.live.any() | restarts.judge(task, algorithm, run.outcome, state).ends
        generation = recording.Generation(algorithm, state, selection, run.outcome)
        record = recording.update(task.recorders, generation, run.running, stops)
        return Run(
            state=choose(run.running, _packed(state), _packed(before)),
            outcome=run.outcome.replace(record=record),
            running=run.running & ~stops,
        )

    def finish(self, task: Task, run: Run) -> Outcome:
        state, earlier = run.state.replace(space=task.space), run.outcome
        best = state.best_fitness
        verdict = restarts.judge(task, task.algorithm_at(self.level), earlier, state)
        statuses = {
            Status.NO_FINITE_VALUE: ~(best.value < jnp.inf),
            Status.INFEASIBLE: ~best.feasible,
            Status.TARGET: verdict.reached,
            Status.FLAT: state.flat,
            Status.CONVERGED: verdict.converged,
        }
        status = jnp.int32(Status.BUDGET)
        for code, applies in reversed(statuses.items()):
            status = jnp.where(applies, jnp.int32(code), status)
        is_best = (earlier.episodes == 0) | best.beats(earlier.fitness)
        found = earlier.replace(x=task.space.snap(state.x[state.best]), fitness=best, status=status)
        record = recording.close(task.recorders, earlier.record, state)
        outcome = choose(is_best, found, earlier).replace(
            nfev=earlier.nfev + state.nfev,
            generations=earlier.generations + state.generation,
            episodes=earlier.episodes + 1,
            agreeing=jnp.where(
                verdict.agrees, earlier.agreeing + 1, jnp.where(is_best, 1, earlier.agreeing)
            ),
            record=choose(is_best | task.restarts, record, earlier.record),
        )
        level = restarts.next_level(task, self.level, outcome, verdict)
        stage = jnp.where(level == DONE, Finish.stage_after_search(task, outcome), level)
        return outcome.replace(stage=stage)


def _packed(state: State) -> State:
    """What crosses the loop boundary. All lanes share the space, and `ask` renews the trials."""
    return state.replace(space=None, trial=None)
