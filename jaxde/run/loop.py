"""The one loop. Every stage of every run goes through it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.algorithms.core.state import UNLIMITED
from jaxde.aliases import Number
from jaxde.numerics.hints import count_lanes
from jaxde.run.task import Routine, Run, Stage, Task


def stride_on(platform: str) -> int:
    """Generations per loop test. Each test makes an accelerator wait for the host."""
    return 1 if platform == "cpu" else 16


class _Carry(NamedTuple):
    run: Run
    busy: Array  # lanes that are still running
    steps: Array
    idled: Array  # steps that stopped lanes have spent, in all


def step(stage: Stage, task: Task, run: Run) -> Run:
    run, points, live = stage.ask(task, run)
    return stage.tell(task, run, stage.evaluate(task, run, points, live))


def advance(
    stage: Stage,
    task: Task,
    run: Run,
    limit: Number = UNLIMITED,
    slack: Number = UNLIMITED,
    stride: int = 1,
    may_leave_cpu: bool = False,
) -> tuple[Run, Array]:
    """Steps until the run stops, or about `limit` times. Returns the run and the number of steps.

    Under `vmap` each lane stops on its own. The loop ends with the last of them, or once the
    stopped ones have idled for more than `slack` steps in all.

    A CPU skips a stage's rare work by a branch, which an accelerator cannot afford. There, each
    full step is followed by an inner loop of routine ones, which lasts until a lane needs the rare
    work again. A `stride` above 1 asks for that loop. `may_leave_cpu` leaves it to the platform for
    which the caller's code is compiled.
    """
    if not stage.evaluates:
        return run, jnp.int32(0)
    stage = stage.in_strides() if stride > 1 else stage
    lanes, routine = count_lanes(run.running), stage.routine()
    if task.objective is not None:
        task = dataclasses.replace(task, objective=task.objective.prepared(*stage.programs(task)))

    def goes_on(carry: _Carry) -> Array:
        return (carry.busy > 0) & (carry.steps < limit) & (carry.idled <= slack)

    def repeat(one: Callable[[Task, Run], Run], count: int, carry: _Carry) -> _Carry:
        run, busy, steps, idled = carry
        if count == 1:
            run = one(task, run)
        else:
            run = lax.fori_loop(0, count, lambda _, run: one(task, run), run)
        return _Carry(run, count_lanes(run.running), steps + count, idled + (lanes - busy) * count)

    def routine_steps(routine: Routine, first: _Carry) -> _Carry:
        def are_worth_it(carry: _Carry) -> Array:
            waiting = count_lanes(carry.run.running & ~routine.can_step(task, carry.run))
            # A minority waits for one stride. That brings the lanes' polishes into step.
            may_wait = jnp.where(carry.steps == first.steps, carry.busy // 2, 0)
            return goes_on(carry) & (waiting <= may_wait)

        most = routine.most_in_a_row(task)
        count = -(-most // -(-most // stride))  # equal strides, so that few steps are spent waiting
        return lax.while_loop(are_worth_it, functools.partial(repeat, routine.step, count), first)

    def body(carry: _Carry) -> _Carry:
        full = functools.partial(step, stage)
        if routine is None or not routine.most_in_a_row(task) or not (stride > 1 or may_leave_cpu):
            return repeat(full, stride, carry)
        carry, inner = repeat(full, 1, carry), functools.partial(routine_steps, routine)
        if stride > 1:
            return inner(carry)
        return lax.platform_dependent(carry, cpu=lambda carry: carry, default=inner)

    end = lax.while_loop(goes_on, body, _Carry(run, lanes, jnp.int32(0), jnp.int32(0)))
    return end.run, end.steps
