"""What the stages without a population have in common. A policy sends them on their way."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.core.generation import tidy
from jaxde.core.outcome import Outcome
from jaxde.numerics.hints import materialize
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import EXCURSIONS, NOISE_IN_SEARCH, child_key
from jaxde.numerics.trees import choose
from jaxde.objectives.objective import Measured
from jaxde.operators.draws import Draws
from jaxde.recorders import by_evaluation
from jaxde.search.policy import Brief, Found
from jaxde.search.task import Run, Task
from jaxde.space.fitness import Fitness, worst_like
from jaxde.space.space import Space


class Setting(NamedTuple):
    """What stays the same throughout an excursion."""

    space: Space
    brief: Brief
    key: Array

    def draws(self, number: Array) -> Draws:
        return Draws(self.key, number, 0, self.space.low.dtype)


class _State(NamedTuple):
    own: PyTree
    key: Array
    points: Any  # between `ask` and `tell`
    live: Any
    x: Array  # the best point so far
    fitness: Fitness
    nfev: Array


@dataclasses.dataclass(frozen=True)
class Excursion(abc.ABC):
    """The abstract methods are plain `jax.numpy`, for one run, and are made portable."""

    margins: int = 0  # how many margins of the constraints it needs with each point

    @abc.abstractmethod
    def rows(self, task: Task) -> int:
        """About how many points a run holds in memory during one step."""

    @abc.abstractmethod
    def start(self, setting: Setting) -> PyTree:
        """Its own state before the first step."""

    @abc.abstractmethod
    def points(self, setting: Setting, own: Any, nfev: Array) -> tuple[Array, Array]:
        """The next points, and which of them need a value."""

    @abc.abstractmethod
    def learn(
        self, setting: Setting, own: Any, points: Array, live: Array, seen: Measured
    ) -> tuple[PyTree, Array]:
        """Its own state after those points, and whether it goes on."""

    @abc.abstractmethod
    def conclude(self, own: Any, best: Found) -> Found:
        """What it has found, given the best point that it evaluated."""

    def begin(self, task: Task, outcome: Outcome) -> Run:
        key, brief = child_key(task.key, EXCURSIONS, outcome.nfev), task.policy.brief(outcome)
        own = rewritten(self.start)(Setting(task.space, brief, key))
        worst = worst_like(outcome.fitness)
        state = _State(own, key, None, None, jnp.asarray(brief.x), worst, jnp.int32(0))
        return Run(state=state, outcome=outcome, running=jnp.array(True))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        state, brief = run.state, task.policy.brief(run.outcome)
        setting = Setting(task.space, brief, state.key)
        points, live = map(materialize, rewritten(self.points)(setting, state.own, state.nfev))
        running = run.running & (state.nfev + live.sum(dtype=jnp.int32) <= brief.allowance)
        asked = run.replace(state=state._replace(points=points, live=live), running=running)
        return asked, task.space.snap(points), live & running

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        assert task.objective is not None
        keys = None
        if task.objective.is_noisy:
            numbers = run.outcome.nfev + run.state.nfev - 1 + jnp.cumsum(live, dtype=jnp.int32)
            keys = child_key(task.key, NOISE_IN_SEARCH, numbers).T
        return jax.tree.map(materialize, task.objective.measured_at_each(points, keys))

    def tell(self, task: Task, run: Run, seen: Measured | Fitness) -> Run:
        def step(setting: Setting, old: _State, seen: Measured) -> tuple[_State, Array]:
            own, goes_on = self.learn(setting, old.own, old.points, old.live, seen)
            nfev = old.nfev + old.live.sum(dtype=jnp.int32)
            counted = choose(old.live, seen.fitness, old.fitness)
            best = counted.best()
            found = setting.space.snap(old.points[best]), counted[best]
            kept = choose(found[1].beats(old.fitness), found, (old.x, old.fitness))
            return _State(own, old.key, None, None, *kept, nfev), goes_on

        old, brief = run.state, task.policy.brief(run.outcome)
        seen = seen if isinstance(seen, Measured) else Measured(seen)
        seen = seen._replace(fitness=tidy(seen.fitness))
        state, goes_on = rewritten(step, branches=True)(
            Setting(task.space, brief, old.key), old, seen
        )
        reached = state.fitness.feasible & (
            state.fitness.value <= task.policy.target(task, run.outcome)
        )
        counted = seen.fitness, old.live & run.running, run.outcome.nfev + old.nfev
        record = by_evaluation.update(task.recorders, task.marks, run.outcome.record, *counted)
        return Run(
            state=choose(run.running, state, old._replace(points=None, live=None)),
            outcome=run.outcome.replace(record=record),
            running=run.running & goes_on & ~reached,
        )

    def routine(self) -> None:
        return None

    def finish(self, task: Task, run: Run) -> Outcome:
        def follow(task: Task, state: _State, earlier: Outcome) -> Outcome:
            best = state.x, state.fitness
            x, fitness = choose(best[1].beats(earlier.fitness), best, (earlier.x, earlier.fitness))
            outcome = earlier.replace(x=x, fitness=fitness, nfev=earlier.nfev + state.nfev)
            found = self.conclude(state.own, Found.plain(*best))
            return task.policy.after_excursion(task, self, found, outcome)

        outcome = rewritten(follow)(task, run.state, run.outcome.replace(record={}))
        return outcome.replace(record=run.outcome.record)
