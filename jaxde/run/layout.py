"""The stages of a task, and the shapes of the outcome that passes between them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.algorithms.core import generation
from jaxde.inputs.space.fitness import Fitness
from jaxde.outcome import Outcome
from jaxde.recorders import by_evaluation
from jaxde.recorders.recorder import Generation
from jaxde.run import standard_errors
from jaxde.run.polish import PolishStage
from jaxde.run.standard_errors import ErrorStage
from jaxde.run.task import Stage, Task


def stages(task: Task) -> Sequence[Stage]:
    every = list(task.policy.stages(task))
    if task.polish is not None:
        every.append(PolishStage())
    if task.nature.has_residuals:
        every.append(ErrorStage())
    return every


def outcome_of(task: Task, generations: int = 0) -> Outcome:
    """The shapes and dtypes of an outcome, given the task of one run.

    Its records have room for at least so many `generations`.
    """
    number: Any = jax.ShapeDtypeStruct((), task.space.low.dtype)
    count = jax.ShapeDtypeStruct((), np.int32)
    fields: dict[str, Any] = {
        "x": jax.ShapeDtypeStruct((task.space.dim,), number.dtype),
        "fitness": Fitness(value=number, violation=number if task.constrained else None),
        **dict.fromkeys(("nfev", "generations", "episodes", "agreeing", "status", "stage"), count),
    }
    fields |= {"errors": standard_errors.layout(task)} if task.nature.has_residuals else {}
    outcome = Outcome(**fields, record={}, memory=task.policy.memory(task))
    record = {
        r.name: jax.ShapeDtypeStruct(
            task.marks[r.name].shape, count.dtype if r.holds_counts else number.dtype
        )
        for r in task.recorders
        if isinstance(r, by_evaluation.ByEvaluation)
    }
    if not (others := [r for r in task.recorders if r.name not in record]):
        return outcome.replace(record=record)

    episodes: Any = task.policy.stages(task)

    def example(index: int, task: Task, outcome: Outcome) -> Generation:
        stage, algorithm = episodes[index], task.methods[index]
        state = stage.ask(task, stage.begin(task, outcome))[0].state.replace(space=task.space)
        state, selection = generation.tell(algorithm, state, state.fitness)
        return Generation(algorithm, state, selection, outcome)

    by_generation = any(r.kind != "last" and not r.at for r in others)
    if by_generation and checks.is_traced(task.max_evals):
        raise ValueError("a record by generation needs a max_evals that is not traced, or at=")
    most = max(episodes[0].most_generations(task), generations) if by_generation else 0
    first, last = (
        jax.eval_shape(functools.partial(example, index), task, outcome)
        for index in (0, len(task.methods) - 1)
    )

    def larger(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(tuple(map(max, a.shape, b.shape)), b.dtype)

    for r in others:
        record[r.name] = jax.tree.map(larger, r.layout(first, most), r.layout(last, most))
    return outcome.replace(record=record)


def blank(task: Task) -> Outcome:
    """The outcome before the first stage."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outcome_of(task))
