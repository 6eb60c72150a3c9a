"""The policy of `local`: a start, and one of the default's descents from there."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.descents import choice as descents
from jaxde.descents.brief import Brief, Found, Rival
from jaxde.descents.excursion import Guide
from jaxde.outcome import DONE, Outcome, Status, first_status
from jaxde.run.episode import Episode
from jaxde.run.interlude import Interlude
from jaxde.run.task import Ending, Hints, Run, Stage, Task

_START, _DESCENT = range(2)


@dataclasses.dataclass(frozen=True)
class _Start(Episode):
    def hints(self, task: Task) -> Hints:
        return super().hints(task)._replace(is_short=True)


@dataclasses.dataclass(frozen=True)
class _Renewal(Interlude):
    """Under a larger budget, a run that had not settled descends again from its best point."""

    def most_unspent(self, task: Task) -> int:
        return 2 * task.space.dim + 1

    def finish(self, task: Task, run: Run) -> Outcome:
        outcome, is_sound = run.outcome, run.outcome.fitness.value < jnp.inf
        is_done = outcome.status == Status.CONVERGED
        stage = jnp.where(is_done, _START if task.restarts else DONE, is_sound * _DESCENT)
        return outcome.replace(stage=stage.astype(jnp.int32), memory=outcome.x)


@dataclasses.dataclass(frozen=True)
class OneDescent(Guide):
    """A run's memory is the point at which its descent starts."""

    renewal: ClassVar[Stage] = _Renewal()

    def methods(self, task: Task) -> Sequence[Algorithm]:
        return [task.algorithm]

    def stages(self, task: Task) -> Sequence[Stage]:
        return [_Start(0), descents.suited_to(task)]

    def memory(self, task: Task) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(task.space.low.shape, task.space.low.dtype)

    def repeats(self, task: Task) -> bool:
        return True

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        return jnp.array(True)

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        state, descends = ending.state, ending.verdict.ends & ~ending.verdict.reached
        is_unsettled = (outcome.status == Status.CONVERGED) | (outcome.status == Status.FLAT)
        return outcome.replace(
            stage=jnp.where(descends, _DESCENT, DONE).astype(jnp.int32),
            status=jnp.where(ending.is_best & is_unsettled, Status.BUDGET, outcome.status),
            memory=task.space.snap(state.x[state.best]),
        )

    def brief(self, task: Task, outcome: Outcome) -> Brief:
        x, nothing = jnp.asarray(outcome.memory), jnp.full_like(outcome.fitness.value, jnp.nan)
        return Brief(
            x=x,
            value=nothing,
            is_anywhere=jnp.array(False),
            zooms=jnp.array(False),
            allowance=task.max_evals - task.polish_evals - outcome.nfev,
            deviation=nothing,
            most_noise=nothing,
            rival=Rival(x, value=nothing, hope=nothing, ends_search=jnp.array(False)),
        )

    def after_excursion(self, task: Task, outcome: Outcome, found: Found, _: Array) -> Outcome:
        fitness, is_best = outcome.fitness, ~outcome.fitness.beats(found.fitness)
        statuses = {
            Status.TARGET: fitness.value <= task.target,
            Status.CONVERGED: (is_best & found.is_settled) | task.space.held.all(),
            Status.BUDGET: is_best,
        }
        status = first_status(fitness, statuses, outcome.status)
        left = task.max_evals - task.polish_evals - outcome.nfev
        restarts = task.restarts & (status != Status.TARGET) & task.space.free.any()
        is_improvable = (status == Status.CONVERGED) | (status == Status.BUDGET)
        last = jnp.where(is_improvable & (task.polish is not None), _DESCENT + 1, DONE)
        stage = jnp.where(restarts & (left >= task.algorithm.size(task.space.dim)), _START, last)
        return outcome.replace(status=status, stage=stage.astype(jnp.int32))
