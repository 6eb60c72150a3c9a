"""The polish stage: local descent from the best point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.generation import tidy
from jaxde.algorithms.core.state import State
from jaxde.inputs.objectives.objective import Measured, Objective
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import fence
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import NOISE_IN_PERIODIC_POLISH, NOISE_IN_POLISH, child_key
from jaxde.numerics.trees import choose
from jaxde.outcome import DONE, Outcome, Status
from jaxde.polish.differences import differences, stencil
from jaxde.polish.method import Sample
from jaxde.polish.options import Polish
from jaxde.recorders import by_evaluation
from jaxde.run import standard_errors
from jaxde.run.loop import advance
from jaxde.run.task import Hints, Run, Stage, Task


class _Polishing(NamedTuple):
    method: Any
    trial: Array
    x: Array  # the best point so far
    fitness: Fitness
    nfev: Array
    budget: Array


@dataclasses.dataclass(frozen=True)
class PolishStage(Stage):
    """A descent. For a host objective, each gradient takes 2 D more points."""

    noise: int = NOISE_IN_POLISH  # the family of a noisy objective's keys

    def hints(self, task: Task) -> Hints:
        """It holds a point and a memory of steps. An optax line search calls the objective."""
        return Hints(rows=4, can_be_stepped=_options(task).optimizer is None, polishes=True)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        allowance = _options(task).allowance(task.space.dim, task.nature.on_host)
        kept = standard_errors.evaluations(task.nature, task.space.dim)
        state = _Polishing(
            method=rewritten(_options(task).method.start, strict=False)(task.space, outcome.x),
            trial=outcome.x,
            x=outcome.x,
            fitness=outcome.fitness,
            nfev=jnp.int32(0),
            budget=jnp.minimum(task.max_evals - kept - outcome.nfev, allowance),
        )
        return Run(state=state, outcome=outcome, running=self._can_afford(task, state))

    def _live(self, task: Task) -> Array:
        if not task.nature.on_host:
            return jnp.ones(1, bool)
        free = ~task.space.held
        return jnp.concatenate([jnp.ones(1, bool), free, free])

    def _can_afford(self, task: Task, state: _Polishing) -> Array:
        cost = self._live(task).sum(dtype=jnp.int32) + _options(task).method.overhead(state.method)
        return cost <= state.budget - state.nfev

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        x = run.state.trial
        points = rewritten(stencil)(task.space, x) if task.nature.on_host else x[None]
        return run, points, self._live(task) & run.running

    def needs_slopes(self, task: Task) -> bool:
        return not task.nature.on_host

    def programs(self, task: Task) -> list[str]:
        return []

    def noise_keys(self, task: Task, run: Run, live: Array) -> Array | None:
        """One key serves a whole step, so that the slope is that of the value."""
        if task.nature.on_host or not task.nature.is_noisy:
            return None
        return child_key(task.key, self.noise, run.outcome.nfev + run.state.nfev)[None]

    def _objective(self, task: Task, run: Run) -> Objective | None:
        keys = self.noise_keys(task, run, run.running)
        return task.objective and task.objective.with_key(None if keys is None else keys[0])

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        objective = self._objective(task, run)
        assert objective is not None
        return Measured(objective(points[0])[None], slopes=objective.slope(points[0])[None])

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        old: _Polishing = run.state
        sampled = tidy(seen.fitness[0])
        if task.nature.on_host:
            gradient = rewritten(differences)(task.space, old.trial, seen.fitness.value)
        else:
            gradient = seen.slopes[0]
        value = jnp.where(sampled.feasible & ~jnp.isnan(sampled.value), sampled.value, jnp.inf)

        def step(space: Space, method: Any, sample: Sample, objective: Any) -> Any:
            return _options(task).method.step(space, method, sample, _differentiable(objective))

        sample = Sample(old.trial, value, gradient)
        method, trial, goes_on, more = rewritten(step, strict=False)(
            task.space, old.method, sample, self._objective(task, run)
        )
        x, fitness = choose(sampled.beats(old.fitness), (old.trial, sampled), (old.x, old.fitness))
        nfev = old.nfev + self._live(task).sum(dtype=jnp.int32) + jnp.int32(more)
        state = _Polishing(method, fence(trial), x, fitness, nfev, old.budget)
        goes_on &= self._can_afford(task, state) & ~(fitness.value <= task.target)
        counted = sampled[None], run.running[None], run.outcome.nfev + old.nfev
        record = by_evaluation.update(task.recorders, task.marks, run.outcome.record, *counted)
        return Run(
            state=choose(run.running, state, old),
            outcome=run.outcome.replace(record=record),
            running=run.running & goes_on,
        )

    def finish(self, task: Task, run: Run) -> Outcome:
        state, outcome = run.state, run.outcome
        reached = state.fitness.value <= task.target
        return outcome.replace(
            x=state.x,
            fitness=state.fitness,
            nfev=outcome.nfev + state.nfev,
            status=jnp.where(reached, jnp.int32(Status.TARGET), outcome.status),
            stage=jnp.int32(DONE),
        )


def _options(task: Task) -> Polish:
    assert task.polish is not None
    return task.polish


def _differentiable(objective: Any) -> Any:
    """For the line searches of optax, which call the objective themselves."""

    @jax.custom_jvp
    def fun(x: Array) -> Array:
        return objective(x).value

    fun.defjvp(lambda x, dx: (fun(x[0]), jnp.sum(objective.slope(x[0]) * dx[0])))
    return fun


def polish_best_member(task: Task, state: State, due: Array) -> State:
    """The memetic step: the population with its best member polished, if it is `due`."""
    zero, best = jnp.int32(0), state.best_fitness
    start = Outcome(
        x=task.space.snap(state.x[state.best]),
        fitness=best,
        nfev=task.max_evals - (state.max_evals - state.nfev),
        generations=zero,
        episodes=zero,
        agreeing=zero,
        status=zero,
        stage=zero,
        record={},
    )
    stage = PolishStage(NOISE_IN_PERIODIC_POLISH)
    run = stage.begin(task, start)
    hopeful = best.feasible & jnp.isfinite(best.value) & ~(best.value <= task.target)
    found = advance(stage, task, run.replace(running=run.running & due & hopeful))[0].state
    is_best = (jnp.arange(len(state.x), dtype=jnp.int32) == state.best) & found.fitness.beats(best)
    state = state.replace(
        x=jnp.where(is_best[:, None], found.x, state.x),
        fitness=choose(is_best, found.fitness, state.fitness),
        nfev=state.nfev + found.nfev,
    )
    return state.ranked().within_budget(state.live)
