"""`solve`: one run as a pure function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde import checks
from jaxde.algorithms import base, registry
from jaxde.numerics.hints import count_lanes
from jaxde.numerics.random import key_words
from jaxde.numerics.trees import choose
from jaxde.operators.box import Space
from jaxde.search import plan
from jaxde.search.constraints import as_constraints
from jaxde.search.gradient import with_derivatives
from jaxde.search.host import Host
from jaxde.search.loop import advance, stride_on
from jaxde.search.objective import Traced
from jaxde.search.polish import Polish
from jaxde.search.result import Result
from jaxde.search.task import DONE, Outcome, Status, Task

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
    constraints, polish = as_constraints(constraints), Polish.of(polish)
    if any(isinstance(f, Host) for f in (fun, *(c.fun for c in constraints))):
        raise TypeError("solve is pure JAX and cannot call a host function: use jaxde.minimize")
    words, portable = key_words(key), plan.portable_option(portable)
    space = Space.of(bounds, base.resolve_dtype(dtype), integrality)
    traced = Traced(fun, constraints, space, (), plan.argument_tuple("args", args))
    task = plan.make_task(
        traced.objective(portable, with_gradient=polish is not None),
        space,
        space.starting_points(x0, bounds),
        constrained=bool(constraints),
        algorithm=registry.resolve(algorithm),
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
        (space.low, space.high),
        jnp.zeros(space.dim, bool) if space.integer is None else space.integer,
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
    for index, stage in enumerate(plan.stages(task)):

        def through(outcome: Outcome, index: int = index, stage: Any = stage) -> Outcome:
            run, due = stage.begin(task, outcome), outcome.stage == index
            run, _ = advance(stage, task, run.replace(running=run.running & due), stride=stride)
            return choose(due, stage.finish(task, run), outcome)

        def repeats(outcome: Outcome, index: int = index) -> Any:
            return count_lanes(outcome.stage == index) > 0

        outcome = lax.while_loop(repeats, through, outcome) if task.repeats else through(outcome)
    return outcome
