"""The last stage on residuals: the covariance s² (JᵀJ)⁻¹ at the best point."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.outcome import DONE, Errors, Outcome
from jaxde.numerics.hints import one_nan
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.least_squares import orthogonalised
from jaxde.numerics.trees import choose
from jaxde.objectives.linearised import Form
from jaxde.objectives.objective import Measured, Nature
from jaxde.search import differences
from jaxde.search.task import Run, Stage, Task
from jaxde.space.fitness import Fitness
from jaxde.space.logarithms import LN2

# A column of J depends on others if they leave less than this share of its length. The second
# number is for differences, which have fewer digits.
_DEPENDENT = {"float64": (1e-12, 1e-6), "float32": (1e-5, 2e-3)}
_ROUNDINGS = 8  # a change in the residuals of so few rounding errors is none
_FIRST_STEP = {"float64": 6e-6, "float32": 5e-3}  # relative: the cube root of a rounding error
# A good step changes the residuals by this share of their length, and the model by at least that.
_GOOD_CHANGE = {"float64": (1e-3, 2e-8), "float32": (1e-1, 1e-3)}
_MISJUDGED = {"float64": 100, "float32": 10}  # steps that are this far off are taken again,
_MOST_PASSES = 3  # up to so many times in all
_REPEATED = 1e-4  # if the value at x comes out otherwise by this share, it has noise


class _State(NamedTuple):
    steps: Array
    passes: Array
    is_hemmed_in: Array  # by a constraint
    errors: Errors
    nfev: Array


def evaluations(nature: Nature, dim: int) -> int:
    """How many are kept for the errors."""
    return (2 * dim + 1) * (nature.has_residuals and not nature.has_jacobian)


def layout(task: Task) -> Errors:
    dim, dtype = task.space.dim, task.space.low.dtype
    shapes = {"stderr": ((dim,), dtype), "covariance": ((dim, dim), dtype), "dof": ((), np.int32)}
    return Errors(**{name: jax.ShapeDtypeStruct(*like) for name, like in shapes.items()})


@dataclasses.dataclass(frozen=True)
class ErrorStage(Stage):
    """JAX's Jacobian belongs to a point that is counted already. Differenced points count."""

    linearises: ClassVar[Form] = Form.COLUMNS
    is_last: ClassVar[bool] = True

    @property
    def is_short(self) -> bool:
        return True

    def rows(self, task: Task) -> int:
        return 1 + task.space.dim * (1 if task.nature.has_jacobian else 2)

    def noise_keys(self, task: Task, run: Run, live: Array) -> Array | None:
        """One key serves all points, so that their differences have no noise."""
        return super().noise_keys(task, run, np.arange(len(live)) == 0)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        def start(task: Task, x: Array) -> _State:
            space, zero = task.space, jnp.int32(0)
            size = jnp.where(x == 0, differences.usual_size(space), abs(x))
            steps = differences.within_reason(space, x, _FIRST_STEP[x.dtype.name] * size)
            errors = Errors(
                jnp.full_like(x, jnp.nan), jnp.full(2 * x.shape, jnp.nan, x.dtype), zero
            )
            return _State(steps, zero, jnp.array(task.nature.has_equality), errors, zero)

        state = rewritten(start)(dataclasses.replace(task, objective=None), outcome.x)
        return Run(state=state, outcome=outcome, running=jnp.array(True))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        if task.nature.has_jacobian:
            return run, run.outcome.x[None], run.running[None]
        points, live = _stencil(task, run)
        running = run.running & (live.sum(dtype=jnp.int32) <= _left(task, run))
        return run.replace(running=running), points, live & running

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        live = None if task.nature.has_jacobian else _stencil(task, run)[1]
        bare = dataclasses.replace(task, objective=None)
        found = run.outcome.x, run.outcome.fitness
        state, goes_on = rewritten(_after)(bare, run.state, *found, seen, live)
        return run.replace(
            state=choose(run.running, state, run.state), running=run.running & goes_on
        )

    def finish(self, task: Task, run: Run) -> Outcome:
        stderr, covariance, dof = run.state.errors
        return run.outcome.replace(
            errors=Errors(one_nan(stderr), one_nan(covariance), dof),
            nfev=run.outcome.nfev + run.state.nfev,
            stage=jnp.int32(DONE),
        )


def _left(task: Task, run: Run) -> Array:
    return task.max_evals - run.outcome.nfev - run.state.nfev


def _stencil(task: Task, run: Run) -> tuple[Array, Array]:
    x = jnp.asarray(run.outcome.x)
    return differences.stencil(x, *rewritten(differences.two_sided)(task.space, x, run.state.steps))


def _after(
    task: Task, old: _State, x: Array, best: Fitness, seen: Measured, live: Array | None
) -> tuple[_State, Array]:
    """The errors from one linearisation, and whether to make another."""
    space, name, (columns, sizes, _, count) = task.space, x.dtype.name, seen.linearised
    norms = jnp.sqrt((columns[:-1] ** 2).sum(1))
    slopes, spans = jnp.where(space.held, 0, sizes[:-1] * norms), space.widths
    is_sound = best.feasible & (best.value < jnp.inf)
    if live is not None:
        spans = jnp.subtract(*differences.two_sided(space, x, old.steps))
        slopes = jnp.where(spans > 0, slopes / spans, 0)
    misfit, model = jnp.sqrt(best.value), (slopes * abs(x)).max()
    rounding = _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * (misfit + model)
    has_effect = slopes * spans > rounding
    directions = jnp.where(has_effect[:, None], columns[:-1] / norms[:, None], 0)

    new, goes_on = old, jnp.array(False)
    if live is not None:
        is_blocked = (live & ~seen.fitness.feasible).any() & (old.passes == 0)
        is_sound &= (~live | (seen.fitness.value < jnp.inf)).all()
        is_repeated = (
            abs(seen.fitness.value[0] - best.value) <= _REPEATED * best.value + rounding**2
        )
        is_sound &= is_repeated | (not task.nature.on_host)
        change = jnp.maximum(_GOOD_CHANGE[name][0] * misfit, _GOOD_CHANGE[name][1] * model)
        blind = jnp.maximum(old.steps, _FIRST_STEP[name] * differences.usual_size(space))
        # The values show a step so wide that it has left a peak on both sides.
        rises = seen.fitness.value[1:].reshape(2, -1).mean(0) - seen.fitness.value[0]
        effect = jnp.maximum(slopes * old.steps, jnp.sqrt(jnp.where(rises > best.value, rises, 0)))
        steps = jnp.where(
            effect > rounding, old.steps * change / effect, _MISJUDGED[name] ** 2 * blind
        )
        steps = differences.within_reason(space, x, steps)
        is_off = (steps > _MISJUDGED[name] * old.steps) | (old.steps > _MISJUDGED[name] * steps)
        nfev = old.nfev + live.sum(dtype=jnp.int32)
        new = _State(steps, old.passes + 1, old.is_hemmed_in | is_blocked, old.errors, nfev)
        goes_on = is_sound & is_off.any() & (new.passes < _MOST_PASSES) & ~new.is_hemmed_in

    dof = count - space.free.sum(dtype=jnp.int32)
    s = 1 if task.nature.absolute_sigma else jnp.sqrt(best.value / dof.astype(x.dtype))
    s = s if task.nature.absolute_sigma else jnp.where(dof > 0, s, jnp.nan)
    if space.logs is not None:  # from the logarithm's slope to the variable's
        slopes = jnp.where(space.logs.low > 0, slopes / (LN2 * space.in_users_units(x)), slopes)
    floor = _DEPENDENT[name][live is not None]
    errors = _errors(task, x, directions, s / slopes, floor)
    errors = jax.tree.map(lambda e: jnp.where(is_sound & ~new.is_hemmed_in, e, jnp.nan), errors)
    keeps = ~is_sound & (old.passes > 0)  # a wider step has gone where there is no value
    return new._replace(errors=choose(keeps, old.errors, Errors(*errors, dof))), goes_on


def _errors(
    task: Task, x: Array, directions: Array, alone: Array, floor: float
) -> tuple[Array, Array]:
    """Of J's columns as unit vectors, and the error that each variable would have `alone`."""
    space, dim = task.space, len(x)
    on_bound = space.on_bound(x, task.policy.lands_on_bounds)
    # Those on a bound go last. The others' errors then hold them fixed, yet dependence shows.
    order = Fitness(value=on_bound.astype(x.dtype)).order()
    tracked = jnp.concatenate([directions, jnp.eye(dim, dtype=x.dtype)], 1)[order]
    tracked, products = orthogonalised(tracked, lambda a, b: (a * b)[:, : dim + 1].sum(1), floor**2)
    mixtures, squares = tracked[:, dim + 1 :], jnp.diagonal(products)[:, None]

    is_idle = ~(squares > floor**2)  # such a mixture of the variables changes no residual
    is_undetermined = (is_idle & (mixtures**2 > floor)).any(0) & ~space.held
    roots = jnp.where(is_idle | on_bound[order, None], 0, mixtures / jnp.sqrt(squares))
    inverse = roots.T @ roots
    has_none = is_undetermined | on_bound | space.held
    alone = jnp.where(has_none, jnp.nan, alone)
    stderr = jnp.where(is_undetermined, jnp.inf, alone * jnp.sqrt(jnp.diagonal(inverse)))
    covariance = inverse * (alone[:, None] * alone)
    covariance = jnp.where(np.eye(dim, dtype=bool) & is_undetermined, jnp.inf, covariance)
    is_free = space.free
    return jnp.where(is_free, stderr, 0), jnp.where(is_free[:, None] & is_free, covariance, 0)
