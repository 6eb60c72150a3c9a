"""The one loop. Every stage of every run goes through it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.state import UNLIMITED
from jaxde.numerics.hints import count_lanes
from jaxde.search.task import Run, Stage, Task


def stride_on(platform: str) -> int:
    """Generations per loop test. Each test makes an accelerator wait for the host."""
    return 1 if platform == "cpu" else 16


def advance(
    stage: Stage,
    task: Task,
    run: Run,
    limit: Any = UNLIMITED,
    slack: Any = UNLIMITED,
    stride: int = 1,
) -> tuple[Run, Array]:
    """Steps until the run stops, or `limit` times. Returns the run and the number of steps.

    Under `vmap` each lane stops on its own. The loop ends with the last of them, or once the
    stopped ones have idled for more than `slack` steps in all.
    """
    lanes = count_lanes(run.running)
    if task.objective is not None:
        task = dataclasses.replace(task, objective=task.objective.flushed())

    def step(_: Any, run: Run) -> Run:
        run, points, live = stage.ask(task, run)
        return stage.tell(task, run, stage.evaluate(task, points, live))

    def goes_on(carry: tuple[Run, Array, Array, Array]) -> Array:
        _, busy, steps, idled = carry
        return (busy > 0) & (steps < limit) & (idled <= slack)

    def body(carry: tuple[Run, Array, Array, Array]) -> tuple[Run, Array, Array, Array]:
        run, busy, steps, idled = carry
        run = step(0, run) if stride == 1 else lax.fori_loop(0, stride, step, run)
        return run, count_lanes(run.running), steps + stride, idled + (lanes - busy) * stride

    run, _, steps, _ = lax.while_loop(goes_on, body, (run, lanes, jnp.int32(0), jnp.int32(0)))
    return run, steps
