"""What the stages that evaluate points, but have no population, have in common."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.generation import tidy
from jaxde.aliases import PyTree
from jaxde.descents import zoom
from jaxde.descents.brief import Brief, Found
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.fitness import Fitness, worst_like
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import materialize
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import EXCURSIONS, child_key
from jaxde.numerics.trees import choose
from jaxde.operators.draws import Draws
from jaxde.outcome import Outcome
from jaxde.recorders import by_evaluation, slots
from jaxde.run.task import Policy, Run, Stage, Task


@dataclasses.dataclass(frozen=True)
class Guide(Policy):
    """A policy that has excursions among its stages."""

    lands_on_bounds: ClassVar[bool] = True
    goes_back: ClassVar[bool] = True

    @abc.abstractmethod
    def brief(self, task: Task, outcome: Outcome) -> Brief:
        """For the excursion that is due."""

    def target(self, task: Task, outcome: Outcome) -> Array:
        """The value at which a single evaluation ends it."""
        return task.target

    @abc.abstractmethod
    def after_excursion(
        self, task: Task, outcome: Outcome, found: Found, descends: Array
    ) -> Outcome:
        """`outcome` with its next `stage`. `descends` says that a descent is asked for."""


class Setting(NamedTuple):
    """What stays the same throughout an excursion."""

    box: Space
    brief: Brief
    key: Array

    @property
    def space(self) -> zoom.Window:
        return zoom.around(self.box, self.brief.x, self.brief.zooms)

    def draws(self, number: Array) -> Draws:
        return Draws(self.key, number, 0, self.box.low.dtype)


class _State(NamedTuple):
    own: PyTree
    key: Array
    x: Array  # the best point so far
    fitness: Fitness
    nfev: Array
    points: Any = None  # between `ask` and `tell`
    live: Any = None


@dataclasses.dataclass(frozen=True)
class Excursion(Stage):
    """The abstract methods are plain `jax.numpy`, for one run, and are made portable."""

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
    def conclude(self, setting: Setting, own: Any, best: Found) -> Found:
        """What it has found, given the best point that it evaluated."""

    def wants_a_descent(self, setting: Setting, found: Found) -> Array:
        """Whether one should follow, from that point."""
        return jnp.array(False)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        key, brief = (
            child_key(task.key, EXCURSIONS, outcome.nfev),
            _guide(task).brief(task, outcome),
        )
        own = rewritten(self.start)(Setting(task.space, brief, key))
        worst = worst_like(outcome.fitness)
        state = _State(own, key, x=jnp.asarray(brief.x), fitness=worst, nfev=jnp.int32(0))
        return Run(state=state, outcome=outcome, running=jnp.array(True))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        state, brief = run.state, _guide(task).brief(task, run.outcome)
        setting = Setting(task.space, brief, state.key)
        points, live = map(materialize, rewritten(self.points)(setting, state.own, state.nfev))
        running = run.running & (state.nfev + live.sum(dtype=jnp.int32) <= brief.allowance)
        asked = run.replace(state=state._replace(points=points, live=live), running=running)
        return asked, task.space.snap(points), live & running

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        def step(setting: Setting, old: _State, seen: Measured) -> tuple[_State, Array]:
            own, goes_on = self.learn(setting, old.own, old.points, old.live, seen)
            nfev = old.nfev + old.live.sum(dtype=jnp.int32)
            counted = choose(old.live, seen.fitness, old.fitness)
            best = counted.best()
            found = setting.box.snap(old.points[best]), counted[best]
            x, fitness = choose(found[1].beats(old.fitness), found, (old.x, old.fitness))
            return _State(own, old.key, x=x, fitness=fitness, nfev=nfev), goes_on

        old, brief = run.state, _guide(task).brief(task, run.outcome)
        seen = seen._replace(fitness=tidy(seen.fitness))
        state, goes_on = rewritten(step, branches=True)(
            Setting(task.space, brief, old.key), old, seen
        )
        reached = state.fitness.feasible & (
            state.fitness.value <= _guide(task).target(task, run.outcome)
        )
        counted = seen.fitness, old.live & run.running, run.outcome.nfev + old.nfev
        record = by_evaluation.update(task.recorders, task.marks, run.outcome.record, *counted)
        return Run(
            state=choose(run.running, state, old._replace(points=None, live=None)),
            outcome=run.outcome.replace(record=record),
            running=run.running & goes_on & ~reached,
        )

    def finish(self, task: Task, run: Run) -> Outcome:
        def follow(task: Task, state: _State, earlier: Outcome) -> Outcome:
            best = state.x, state.fitness
            x, fitness = choose(best[1].beats(earlier.fitness), best, (earlier.x, earlier.fitness))
            outcome = earlier.replace(x=x, fitness=fitness, nfev=earlier.nfev + state.nfev)
            setting = Setting(task.space, _guide(task).brief(task, earlier), state.key)
            found = self.conclude(setting, state.own, Found.plain(*best))
            descends = self.wants_a_descent(setting, found)
            return _guide(task).after_excursion(task, outcome, found, descends)

        outcome = rewritten(follow)(task, run.state, run.outcome.replace(record={}))
        return outcome.replace(record=slots.catch_up(task.recorders, run.outcome.record, outcome))


def _guide(task: Task) -> Guide:
    assert isinstance(task.policy, Guide)
    return task.policy
