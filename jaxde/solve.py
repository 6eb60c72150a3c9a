"""`solve`: one run as a pure function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde import checks, options, signals
from jaxde.algorithms import registry
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.aliases import AnyArray, PyTree, UserFunction
from jaxde.inputs.objectives import python_code, residuals
from jaxde.inputs.objectives.tracing import Traced
from jaxde.inputs.space.space import Space
from jaxde.numerics.failures import plainly_reported
from jaxde.numerics.hints import count_lanes
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.random import key_words
from jaxde.numerics.trees import choose, with_empties_remade
from jaxde.outcome import DONE, Outcome, Status
from jaxde.polish.options import Polish
from jaxde.recorders.recorder import Recorder
from jaxde.results import origin as origins
from jaxde.results import remarks
from jaxde.results.derivatives import with_derivatives
from jaxde.results.result import Result, of_task
from jaxde.run.layout import blank, stages
from jaxde.run.loop import advance, stride_on
from jaxde.run.task import Stage, Task

if TYPE_CHECKING:
    import optax


_CONSTRAINED = (
    "solve has no derivative under constraints: fold them into the bounds or the objective, "
    "or apply jax.lax.stop_gradient to its inputs"
)
_WITHOUT_X64 = "that is JAX's current precision. For float64, use `with jax.enable_x64(True):`"
_NOISY = "solve has no derivative for a noisy objective: draw a fixed sample, and pass it in args"


def solve(
    fun: UserFunction,
    bounds: PyTree,
    key: AnyArray,
    *,
    args: Sequence[PyTree] = (),
    algorithm: str | Algorithm = "auto",
    max_evals: int | Array | None = None,
    ftol: float | Array | None = None,
    target: float | Array | None = None,
    x0: PyTree = None,
    constraints: object = (),
    integrality: PyTree = None,
    restarts: bool = False,
    polish: "bool | Polish | optax.GradientTransformation | None" = False,
    record: str | Recorder | Sequence[str | Recorder] | None = (),
    dtype: DTypeLike | None = None,
    portable: bool | str = "auto",
) -> Result:
    """One run of `minimize` as a pure function, for use under `jit`, `vmap` and `grad`.

    `x` and `fun` of the result are differentiable in `args`, in the bounds, and in whatever the
    objective closes over: `fun` by the envelope theorem, and `x` by the implicit function theorem.
    The search is not unrolled. The cost grows as D³. If JAX has only the objective's gradient, as
    with diffrax's default adjoint, the second derivatives are differences of that.
    Both derivatives are NaN if the run did not end near a stationary point, and that of `x` is NaN
    if the Hessian is singular. Under `constraints` or noise, differentiating raises
    `NotImplementedError`.

    Traced values cannot raise an error. If traced bounds are bad, or a traced budget is too small,
    the run evaluates nothing and gives NaN with the status `NO_FINITE_VALUE`.

    Args:
        fun: `fun(x, *args)`, a scalar for one point, in `jax.numpy`, or `jaxde.residuals` of such
            a function. It cannot be a `jaxde.host`. Standard errors count as constants.
        bounds: (low, high) pairs, a (D, 2) array, SciPy's `Bounds`, or `jaxde.Box(low, high)`.
            With a dict of pairs, `fun` gets a dict in that order.
        key: a threefry key. `jaxde.run_key(seed, i)` is the one that `minimize` gives run i.
        args: a tuple of pytrees, the objective's further arguments.
        algorithm: a name, or an object from `jaxde.algorithms`.
        max_evals: the budget, by default 20000 D. It is never exceeded.
        ftol: stop when max f - min f < ftol. 0 never stops; None is the algorithm's own rule.
        target: stop when the best value is at most this.
        x0: one point, or several, for the first population.
        constraints: functions that must be <= 0, `jaxde.Constraint`s or SciPy's constraints.
        integrality: a mask of the integer variables.
        restarts: start afresh after each convergence, until the budget or the target is reached.
        polish: True for bounded L-BFGS at the end; or an optax optimiser, or a `jaxde.Polish`.
        record: names from `jaxde.recorders`, or recorders. A traced budget needs their `at=`.
        dtype: float32 or float64; JAX's current precision by default.
        portable: whether to rewrite `fun` for equal bits everywhere; "auto" does so where it can.

    Returns:
        A `Result` of JAX arrays, with no run axis.

    Example:
        >>> def position(shift):
        ...     energy = lambda x, shift: jnp.sum((x - 2 * shift) ** 2)
        ...     key = jaxde.run_key(0, 0)
        ...     return jaxde.solve(energy, [(-1, 1)], key, args=(shift,), algorithm="der").x[0]
        >>> print(round(float(jax.grad(position)(0.3)), 3))
        2.0
    """
    with signals.OutsideJax():
        algorithm = registry.resolve(algorithm)
        functions = options.functions_for(algorithm, fun, constraints, args)
        args, constraints, polish = functions.args, functions.constraints, Polish.of(polish)
        if functions.on_host:
            raise TypeError("solve is pure JAX and cannot call a host function: use jaxde.minimize")
        words, portable = key_words(key), options.portable_option(portable)
        space = Space.of(bounds, resolve_dtype(dtype), integrality)
        traced = Traced(functions.calling(space))
        objective = traced.objective(
            portable,
            options.gradient_option(functions, polish),
            functions.with_jacobian,
        )
        if dtype is None and space.low.dtype == np.float32:
            functions.require_float32_suits(objective, _WITHOUT_X64)
        task = options.make_task(
            objective,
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
        unportable = origins.why_unportable(task, required=portable is True)
        stride = stride_on(jax.default_backend())
        start = _start(task, max_evals)
        keyed = lax.stop_gradient(with_empties_remade(dataclasses.replace(task, key=words)))
        with plainly_reported(), python_code.as_it_is_now(task.glance()):
            outcome = _on_any_mesh(functools.partial(_run, stride=stride), keyed, start)
        origin = origins.of(task) | remarks.on_data(task.objective, args=args)
        origin |= remarks.on_variables(bounds, space)
        origin |= remarks.on_residuals(residuals.inside(fun), task)
        origin |= remarks.on_gradient(task) if "holds_nan" in origin else {}
        x, value = with_derivatives(
            traced.value,
            [*traced.constants, *traced.shared],
            space,
            (outcome.x, outcome.fitness.value),
            _CONSTRAINED if constraints else None if traced.key is None else _NOISY,
        )
        outcome = outcome.replace(x=x, fitness=dataclasses.replace(outcome.fitness, value=value))
        may_underflow = functions.may_underflow(objective, space)
        return of_task(task, outcome, unportable, may_underflow, origin, jnp)


def _start(task: Task, max_evals: int | Array | None) -> Outcome:
    """The outcome before the first stage.

    Traced input cannot raise an error, so if it is bad the run starts out finished, with NaN.
    """
    start = blank(task)
    if not checks.is_traced((task.space, max_evals)):
        return start
    size = task.algorithm.size(task.space.dim)
    refused = start.replace(
        x=np.full_like(start.x, np.nan),
        fitness=jax.tree.map(lambda leaf: np.full_like(leaf, np.nan), start.fitness),
        generations=np.int32(1),
        status=np.int32(Status.NO_FINITE_VALUE),
        stage=np.int32(DONE),
        errors=jax.tree.map(lambda a: np.full_like(a, np.nan if a.ndim else 0), start.errors),
    )
    return choose(task.space.is_sound & (max_evals is None or max_evals >= size), start, refused)


def _on_any_mesh(search: Callable[[Task, Outcome], Outcome], task: Task, start: Outcome) -> Outcome:
    """Calls `search`, also under a `vmap` over runs that are sharded across devices.

    On a mesh with explicit axes, JAX wants each array's type to say where it lies. The search does
    not say so, and this leaves the choice to XLA.
    """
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
    """Takes one run through its stages. A stage that is not due leaves the outcome as it is."""

    def through(index: int, stage: Stage, outcome: Outcome) -> Outcome:
        run, due = stage.begin(task, outcome), outcome.stage == index
        run = run.replace(running=run.running & due)
        run, _ = advance(stage, task, run, stride=stride, may_leave_cpu=True)
        return choose(due, stage.conclusion(task, run), outcome)

    def is_due(index: int, outcome: Outcome) -> Array:
        return count_lanes(outcome.stage == index) > 0

    def through_all(outcome: Outcome) -> Outcome:
        for index, stage in enumerate(stages(task)):
            once = functools.partial(through, index, stage)
            if task.policy.repeats(task):
                outcome = lax.while_loop(functools.partial(is_due, index), once, outcome)
            else:
                outcome = once(outcome)
        return outcome

    if task.policy.goes_back:
        return lax.while_loop(lambda o: count_lanes(o.stage != DONE) > 0, through_all, outcome)
    return through_all(outcome)
