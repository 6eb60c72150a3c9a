"""`solve`: one run as a pure function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import checks
from jaxde.algorithms import registry
from jaxde.core.outcome import DONE, Outcome, Status
from jaxde.differentiable.derivatives import with_derivatives
from jaxde.jobs import plan
from jaxde.jobs.result import Result
from jaxde.numerics.hints import count_lanes
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.random import key_words
from jaxde.numerics.trees import choose
from jaxde.objectives.constraints import as_constraints
from jaxde.objectives.host import Host
from jaxde.objectives.tracing import Traced
from jaxde.search.loop import advance, stride_on
from jaxde.search.task import Stage, Task
from jaxde.space.space import Space

_CONSTRAINED = (
    "solve has no derivative under constraints: fold them into the bounds or the objective, "
    "or apply jax.lax.stop_gradient to its inputs"
)


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    key: Any,
    *,
    args: Any = (),
    algorithm: Any = "auto",
    max_evals: Any = None,
    ftol: Any = None,
    target: Any = None,
    x0: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    restarts: bool = False,
    polish: Any = False,
    record: Any = (),
    dtype: Any = None,
    portable: bool | str = "auto",
) -> Result:
    """One run of `minimize`, in JAX arrays, for use under `jit`, `vmap` and `grad`.

    `key` is a threefry key; `run_key(seed, i)` is the one that `minimize` gives run i. `x` and
    `fun` are differentiable in `args`, in the bounds, and in whatever `fun` closes over.
    """
    constraints, algorithm = as_constraints(constraints), registry.resolve(algorithm)
    polish = plan.polish_option(polish, algorithm)
    if any(isinstance(f, Host) for f in (fun, *(c.fun for c in constraints))):
        raise TypeError("solve is pure JAX and cannot call a host function: use jaxde.minimize")
    words, portable = key_words(key), plan.portable_option(portable)
    space = Space.of(bounds, resolve_dtype(dtype), integrality)
    traced = Traced(fun, constraints, space, (), plan.argument_tuple("args", args))
    task = plan.make_task(
        traced.objective(portable, with_gradient=polish is not None),
        space,
        space.starting_points(x0, bounds),
        constrained=bool(constraints),
        algorithm=algorithm,
        max_evals=max_evals,
        ftol=ftol,
        target=target,
        restarts=restarts,
        polish=polish,
        record=record,
    )
    is_portable = plan.is_portable(task, required=portable is True)
    stride = stride_on(jax.default_backend())
    start = _start(task, max_evals)
    keyed = lax.stop_gradient(dataclasses.replace(task, key=words))
    outcome = _on_any_mesh(functools.partial(_run, stride=stride), keyed, start)
    x, value = with_derivatives(
        traced.value,
        [*traced.constants, *traced.shared],
        space,
        (outcome.x, outcome.fitness.value),
        _CONSTRAINED if constraints else None,
    )
    outcome = outcome.replace(x=x, fitness=dataclasses.replace(outcome.fitness, value=value))
    return plan.make_result(task, outcome, is_portable, plan.origin(task), jnp)


def _start(task: Task, max_evals: Any) -> Outcome:
    """Bad input that is traced cannot raise. Such a run ends before it begins, with NaN."""
    blank = plan.blank(task)
    if not checks.is_traced((task.space, max_evals)):
        return blank
    size = task.algorithm.size(task.space.dim)
    refused = blank.replace(
        x=np.full_like(blank.x, np.nan),
        fitness=jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), blank.fitness),
        generations=np.int32(1),
        status=np.int32(Status.NO_FINITE_VALUE),
        stage=np.int32(DONE),
    )
    return choose(task.space.is_sound & (max_evals is None or max_evals >= size), blank, refused)


def _on_any_mesh(search: Callable[[Task, Outcome], Outcome], task: Task, start: Outcome) -> Outcome:
    """Under `vmap` over sharded runs, XLA and not the types is to decide where each array lies."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(task)]
    if any(each.manual_axis_type.varying for each in types):
        raise ValueError("solve needs check_vma=False in the jax.shard_map around it")
    meshes = [each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes]
    if not meshes:
        return search(task, start)
    with jax.sharding.use_abstract_mesh(meshes[0]):
        return jax.sharding.auto_axes(search, out_sharding=jax.sharding.PartitionSpec())(
            task, start
        )


@functools.partial(jax.jit, static_argnames="stride")
def _run(task: Task, outcome: Outcome, stride: int) -> Outcome:
    def through(index: int, stage: Stage, outcome: Outcome) -> Outcome:
        run, due = stage.begin(task, outcome), outcome.stage == index
        run, _ = advance(stage, task, run.replace(running=run.running & due), stride=stride)
        return choose(due, stage.finish(task, run), outcome)

    def is_due(index: int, outcome: Outcome) -> Array:
        return count_lanes(outcome.stage == index) > 0

    def through_all(outcome: Outcome) -> Outcome:
        for index, stage in enumerate(plan.stages(task)):
            once = functools.partial(through, index, stage)
            if task.policy.repeats(task):
                outcome = lax.while_loop(functools.partial(is_due, index), once, outcome)
            else:
                outcome = once(outcome)
        return outcome

    if task.policy.goes_back:
        return lax.while_loop(lambda o: count_lanes(o.stage != DONE) > 0, through_all, outcome)
    return through_all(outcome)
