"""The search stage: one population, from its first draw to its stop rule."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core import generation
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import UNLIMITED, State
from jaxde.aliases import AnyArray
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import materialize, when
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import EPISODES, child_key
from jaxde.numerics.trees import choose
from jaxde.outcome import Outcome, Status, first_status
from jaxde.recorders import by_evaluation, slots
from jaxde.recorders.recorder import Generation
from jaxde.run.loop import step
from jaxde.run.polish import polish_best_member
from jaxde.run.task import Ending, Hints, Run, Stage, Task, Verdict


class Opening(NamedTuple):
    """How an episode begins."""

    method: Algorithm
    x0: AnyArray
    given: Array  # how many rows of `x0` count
    budget: Array


@dataclasses.dataclass(frozen=True)
class Episode(Stage):
    index: int  # into `task.methods`: the first of those that are the same
    is_routine: bool = False  # if so, no population is fresh and no polish is due

    has_population: ClassVar[bool] = True

    def opening(self, task: Task, outcome: Outcome) -> Opening:
        """It may use all that is left, and only the first episode gets `x0`."""
        given = jnp.where(outcome.episodes == 0, len(task.x0), 0)
        budget = task.max_evals - task.polish_evals - outcome.nfev
        return Opening(task.methods[self.index], task.x0, given, budget)

    @staticmethod
    def target(task: Task, outcome: Outcome) -> Array:
        """The value at which a single evaluation ends it."""
        return task.target

    def most_generations(self, task: Task) -> int:
        """How many can follow a run's first population, in all episodes. It sizes the records."""
        return task.algorithm.most_generations(task.space.dim, int(task.max_evals))

    def hints(self, task: Task) -> Hints:
        method, dim = task.methods[self.index], task.space.dim
        rows, polishes = (
            min(method.size(dim), 4 * method.trial_rows(dim)),
            bool(_polish_period(task)),
        )
        return Hints(rows, is_usual=self.index == 0, can_be_stepped=not polishes, polishes=polishes)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        first, key = outcome.episodes == 0, task.key
        if task.policy.repeats(task):
            key = jnp.where(first, key, child_key(key, EPISODES, outcome.episodes))
        method, x0, given, budget = self.opening(task, outcome)
        constrained = jnp.zeros(()) if task.constrained else None
        state = generation.begin(method, key, task.space, budget, x0, given, constrained)
        return Run(state=_packed(state), outcome=outcome, running=jnp.array(True))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        algorithm = task.methods[self.index]
        state = generation.ask(algorithm, run.state.replace(space=task.space))
        memory = generation.conformed(
            state.memory, run.state.memory, f"propose of {algorithm.name}"
        )
        state = state.replace(trial=materialize(state.trial), memory=memory)
        asked = run.replace(state=state.replace(space=None))
        return asked, task.space.snap(state.trial), state.live & run.running

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        def first(rows: int) -> Fitness:
            return Stage.evaluate(self, task, run, points[:rows], live[:rows]).fitness

        count = task.methods[self.index].trial_rows(task.space.dim)
        if count == len(points):
            return Measured(first(count))
        # The other rows are live only in a first population.
        padded = jax.tree.map(lambda v: jnp.pad(v, (0, len(points) - count)), first(count))
        if self.is_routine:
            return Measured(padded)
        return Measured(when(live[-1], lambda: first(len(points)), padded))

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        algorithm, before = task.methods[self.index], run.state.replace(space=task.space)
        state, selection = generation.tell(algorithm, before, seen.fitness)
        note = functools.partial(by_evaluation.update, task.recorders, task.marks)
        live, spent = before.live & run.running, run.outcome.nfev + before.nfev
        record = note(run.outcome.record, selection.trial_fitness, live, spent)
        if _polish_period(task) and not self.is_routine:
            due, told = run.running & _is_polish_due(task, before), state
            state = when(due, lambda: polish_best_member(task, told, due), told)
            # What the polish has found counts as its last evaluation.
            record = note(
                record, state.best_fitness[None], due[None], run.outcome.nfev + state.nfev - 1
            )
        stops = ~state.live.any() | self._judge(task, state, run.outcome).ends
        done = Generation(algorithm, state, selection, run.outcome.replace(record=record))
        record = slots.update(task.recorders, done, run.running, stops)
        return Run(
            state=choose(run.running, _packed(state), _packed(before)),
            outcome=run.outcome.replace(record=record),
            running=run.running & ~stops,
        )

    def revived(self, task: Task, run: Run) -> Run:
        """A run that has stopped, as it would be had it begun with the task's larger budget."""
        method = generation.for_one_run(task.methods[self.index], task.space.low.dtype)
        budget = self.opening(task, run.outcome).budget
        state = run.state.replace(space=task.space, max_evals=budget)
        live = rewritten(type(method).live)(method, state)
        state = state.within_budget(jnp.where(state.fresh, state.members, live))
        running = state.live.any() & ~self._judge(task, state, run.outcome).ends
        return run.replace(state=_packed(state), running=running)

    def routine(self) -> "RoutineGenerations":
        return RoutineGenerations(dataclasses.replace(self, is_routine=True))

    def finish(self, task: Task, run: Run) -> Outcome:
        state, earlier = run.state.replace(space=task.space), run.outcome
        best = state.best_fitness
        verdict = self._judge(task, state, earlier)
        statuses = {
            Status.TARGET: verdict.reached,
            Status.FLAT: state.flat,
            Status.CONVERGED: verdict.converged,
        }
        status = first_status(best, statuses, Status.BUDGET)
        is_best = (earlier.episodes == 0) | best.beats(earlier.fitness)
        found = earlier.replace(x=task.space.snap(state.x[state.best]), fitness=best, status=status)
        record = slots.close(task.recorders, earlier.record, state)
        outcome = choose(is_best, found, earlier).replace(
            nfev=earlier.nfev + state.nfev,
            generations=earlier.generations + state.generation,
            episodes=earlier.episodes + 1,
            record={},
        )

        def follow(task: Task, ending: Ending, outcome: Outcome) -> Outcome:
            return task.policy.after_episode(task, ending, outcome)

        method = task.methods[self.index]
        ending = Ending(method, state, verdict, earlier.replace(record={}), is_best)
        shows_last = task.restarts or task.policy.goes_back
        record = choose(is_best | shows_last, record, earlier.record)
        return rewritten(follow)(task, ending, outcome).replace(record=record)

    def _judge(self, task: Task, state: State, earlier: Outcome) -> Verdict:
        method = generation.for_one_run(task.methods[self.index], state.x.dtype)
        return _verdict(type(self), task, method, state, earlier.replace(record={}))


@dataclasses.dataclass(frozen=True)
class RoutineGenerations:
    """The generations that neither draw a new population nor polish. See `task.Routine`."""

    episode: Episode

    def can_step(self, task: Task, run: Run) -> Array:
        return ~(run.state.fresh | _is_polish_due(task, run.state))

    def most_in_a_row(self, task: Task) -> int:
        return (_polish_period(task) or int(UNLIMITED)) - 1

    def step(self, task: Task, run: Run) -> Run:
        steps, fresh = run.running & self.can_step(task, run), run.state.fresh
        # XLA folds this constant, and so drops the code that draws a population.
        settled = run.state.replace(fresh=fresh & False)
        after = step(self.episode, task, run.replace(state=settled, running=steps))
        return after.replace(
            state=after.state.replace(fresh=jnp.where(steps, after.state.fresh, fresh)),
            running=jnp.where(steps, after.running, run.running),
        )


def _polish_period(task: Task) -> int | None:
    return None if task.polish is None else task.polish.every


def _is_polish_due(task: Task, state: State) -> Array | bool:
    period = _polish_period(task)
    return (state.generation % period == 0) & ~state.fresh if period else False


@functools.partial(jax.jit, static_argnums=0)
def _verdict(kind: type[Episode], *run: object) -> Verdict:
    def judge(task: Task, method: Algorithm, state: State, earlier: Outcome) -> Verdict:
        best, feasible, policy = state.best_fun, state.best_fitness.feasible, task.policy
        may_stop = method.may_stop(state) & ~state.fresh
        rule = jnp.where(jnp.isnan(task.ftol), method.converged(state), state.spread < task.ftol)
        given_up = policy.repeats(task) and policy.gives_up(task, method, state, earlier)
        reached = feasible & (best <= kind.target(task, earlier)) & (best < jnp.inf)
        return Verdict(reached, may_stop & feasible & rule, may_stop & given_up)

    return rewritten(judge)(*run)


def _packed(state: State) -> State:
    """What crosses the loop boundary. All lanes share the space, and `ask` renews the trials."""
    return state.replace(space=None, trial=None)
