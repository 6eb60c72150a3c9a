"""The policy of `local`: a start, and one of the default's descents from there."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE, Outcome, Status
from jaxde.core.state import State
from jaxde.relay.stages import descents
from jaxde.relay.stages.decision import Decision
from jaxde.relay.stages.excursion import Guide
from jaxde.relay.standings import Brief, Found, Rival
from jaxde.search.episode import Episode
from jaxde.search.task import Ending, Run, Stage, Task

_START, _DESCENT = range(2)


@dataclasses.dataclass(frozen=True)
class _Start(Episode):
    @property
    def is_short(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class _Renewal(Decision):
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
        return [_Start(0), descents.suited_to(task, is_exacting=True)]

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
            draws=jnp.int32(0),
            allowance=task.max_evals - task.polish_evals - outcome.nfev,
            deviation=nothing,
            most_noise=nothing,
            rival=Rival(x, value=nothing, hope=nothing, ends_search=jnp.array(False)),
        )

    def after_excursion(self, task: Task, outcome: Outcome, found: Found, _: Array) -> Outcome:
        fitness, is_best = outcome.fitness, ~outcome.fitness.beats(found.fitness)
        statuses = {
            Status.NO_FINITE_VALUE: ~(fitness.value < jnp.inf),
            Status.INFEASIBLE: ~fitness.feasible,
            Status.TARGET: fitness.value <= task.target,
            Status.CONVERGED: (is_best & found.is_settled) | task.space.held.all(),
            Status.BUDGET: is_best,
        }
        status = outcome.status
        for code, applies in reversed(statuses.items()):
            status = jnp.where(applies, jnp.int32(code), status)
        left = task.max_evals - task.polish_evals - outcome.nfev
        restarts = task.restarts & (status != Status.TARGET) & task.space.free.any()
        is_improvable = (status == Status.CONVERGED) | (status == Status.BUDGET)
        last = jnp.where(is_improvable & (task.polish is not None), _DESCENT + 1, DONE)
        stage = jnp.where(restarts & (left >= task.algorithm.size(task.space.dim)), _START, last)
        return outcome.replace(status=status, stage=stage.astype(jnp.int32))
