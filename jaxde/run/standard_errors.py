"""The last stage on residuals: the covariance s² (JᵀJ)⁻¹ at the best point."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.inputs.objectives.linearised import Form
from jaxde.inputs.objectives.objective import Measured, Nature
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.logarithms import LN2
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import one_nan
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.least_squares import orthogonalised
from jaxde.numerics.trees import choose
from jaxde.operators import differences
from jaxde.outcome import DONE, Errors, Outcome
from jaxde.run.task import Hints, Run, Stage, Task

# A column of J depends on others if they leave less than this share of its length. The second
# number is for differences, which have fewer digits.
_DEPENDENT = {"float64": (1e-12, 1e-6), "float32": (1e-5, 2e-3)}
_ROUNDINGS = 8  # a change in the residuals of so few rounding errors is none
_FIRST_STEP = {"float64": 6e-6, "float32": 5e-3}  # relative: the cube root of a rounding error
# A good step changes the residuals by this share of their length, and the model by at least that.
_GOOD_CHANGE = {"float64": (1e-3, 2e-8), "float32": (1e-1, 1e-3)}
_MISJUDGED = {"float64": 100, "float32": 10}  # steps that are this far off are taken again,
_MOST_PASSES = 3  # up to so many times in all
# Over a step, the residuals may bend by this share of their change. The slopes then err by about
# its square. A bend of less than the second share of their length does not count.
_MOST_BEND, _FAINT_BEND = {"float64": 3e-3, "float32": 0.3}, 1e-3
_MOST_PASSES_IF_BENT = 8
_REPEATED = 1e-4  # if the value at x comes out otherwise by this share, it has noise


class _State(NamedTuple):
    steps: Array
    widest: Array  # that they may be, since wider ones have shown a bend
    passes: Array
    is_hemmed_in: Array  # by a constraint
    errors: Errors
    nfev: Array


def evaluations(nature: Nature, dim: int) -> int:
    """How many are kept for the errors."""
    return (2 * dim + 1) * (nature.has_residuals and not nature.has_jacobian)


def layout(task: Task) -> Errors:
    like: Any = jax.ShapeDtypeStruct
    dim, dtype = task.space.dim, task.space.low.dtype
    return Errors(like((dim,), dtype), like((dim, dim), dtype), like((), np.int32))


@dataclasses.dataclass(frozen=True)
class ErrorStage(Stage):
    """JAX's Jacobian belongs to a point that is counted already. Differenced points count."""

    linearises: ClassVar[Form] = Form.COLUMNS
    is_last: ClassVar[bool] = True

    def hints(self, task: Task) -> Hints:
        return Hints(1 + task.space.dim * (1 if task.nature.has_jacobian else 2), is_short=True)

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
            return _State(
                steps, steps + jnp.inf, zero, jnp.array(task.nature.has_equality), errors, zero
            )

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
    """The errors from one linearisation, and whether to make another. `live` is of any stencil."""
    space, (columns, sizes, _, count) = task.space, seen.linearised
    norms = jnp.sqrt((columns[:-1] ** 2).sum(1))
    slopes, spans = jnp.where(space.held, 0, sizes[:-1] * norms), space.widths
    widest = old.widest
    if live is not None:
        spans = jnp.subtract(*differences.two_sided(space, x, old.steps))
        slopes = jnp.where(spans > 0, slopes / spans, 0)
        rounding = _model_and_rounding(x, best, slopes, widest)[1]
        widest = jnp.minimum(
            widest, _unbent(old.steps, spans, seen.fitness.value, slopes, rounding)
        )
    model, rounding = _model_and_rounding(x, best, slopes, widest)
    directions = jnp.where((slopes * spans > rounding)[:, None], columns[:-1] / norms[:, None], 0)

    new, is_off, is_sound = old, jnp.array(False), best.feasible & (best.value < jnp.inf)
    if live is not None:
        values = seen.fitness.value
        steps, is_off = _better_steps(space, x, old.steps, widest, values, slopes, model, rounding)
        is_blocked = (live & ~seen.fitness.feasible).any() & (old.passes == 0)
        nfev = old.nfev + live.sum(dtype=jnp.int32)
        new = _State(steps, widest, old.passes + 1, old.is_hemmed_in | is_blocked, old.errors, nfev)
        is_repeated = abs(values[0] - best.value) <= _REPEATED * best.value + rounding**2
        is_sound &= (~live | (values < jnp.inf)).all() & (is_repeated | (not task.nature.on_host))
    is_sound &= ~new.is_hemmed_in

    dof = count - space.free.sum(dtype=jnp.int32)
    scatter = jnp.where(dof > 0, jnp.sqrt(best.value / dof.astype(x.dtype)), jnp.nan)
    if space.logs is not None:  # from the logarithm's slope to the variable's
        slopes = jnp.where(space.logs.low > 0, slopes / (LN2 * space.in_users_units(x)), slopes)
    alone = (1 if task.nature.absolute_sigma else scatter) / slopes
    found = _errors(task, x, directions, alone, _DEPENDENT[x.dtype.name][live is not None])
    # They start as NaN. If a wider step has gone where there is no value, the last ones stand.
    stderr, covariance = choose(is_sound, found, old.errors[:2])
    most = jnp.where((new.widest < jnp.inf).any(), _MOST_PASSES_IF_BENT, _MOST_PASSES)
    goes_on = is_sound & is_off & (new.passes < most)
    return new._replace(errors=Errors(stderr, covariance, dof)), goes_on


def _model_and_rounding(
    x: Array, best: Fitness, slopes: Array, widest: Array
) -> tuple[Array, Array]:
    """The model's size, as far as the variables show it, and the residuals' rounding error.

    A slope holds only as far as the next bend.
    """
    model = (slopes * jnp.minimum(abs(x), widest / _MOST_BEND[x.dtype.name])).max()
    return model, _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * (jnp.sqrt(best.value) + model)


def _unbent(steps: Array, spans: Array, values: Array, slopes: Array, rounding: Array) -> Array:
    """For each variable, a narrower step if the residuals bend over this one, and else inf.

    A variable's size says nothing of that: the centre of a short pulse may be a Unix time.
    """
    change, value = slopes * spans / 2, values[0]
    # What the two sides have in common, r + bend, has the square that the change leaves over.
    middle = jnp.sqrt(jnp.maximum(values[1:].reshape(2, -1).mean(0) - change**2, 0))
    bend, most = abs(middle - jnp.sqrt(value)), _MOST_BEND[steps.dtype.name]
    is_central = spans > 1.99 * steps  # no bound has cut it short
    blur = rounding + jnp.sqrt(rounding * change)
    is_bent = is_central & (bend > most * change) & (bend > _FAINT_BEND * jnp.sqrt(value) + blur)
    return jnp.where(is_bent, steps * most * jnp.maximum(change / bend, 1) / 3, jnp.inf)


def _better_steps(
    space: Space,
    x: Array,
    old: Array,
    widest: Array,
    values: Array,
    slopes: Array,
    model: Array,
    rounding: Array,
) -> tuple[Array, Array]:
    """Steps that suit each variable's effect, and whether any `old` one was far from that."""
    name, value = x.dtype.name, values[0]
    change = jnp.maximum(_GOOD_CHANGE[name][0] * jnp.sqrt(value), _GOOD_CHANGE[name][1] * model)
    # Only the values show a step so wide that it has left a peak on both sides.
    rises = values[1:].reshape(2, -1).mean(0) - value
    effect = jnp.maximum(slopes * old, jnp.sqrt(jnp.where(rises > value, rises, 0)))
    blind = _MISJUDGED[name] ** 2 * jnp.maximum(
        old, _FIRST_STEP[name] * differences.usual_size(space)
    )
    wanted = jnp.where(effect > rounding, old * change / effect, blind)
    new = differences.within_reason(space, x, jnp.minimum(wanted, widest))
    is_off = (new > _MISJUDGED[name] * old) | (old > _MISJUDGED[name] * new)
    return new, (is_off | ((old > widest) & (new < old))).any()


def _errors(
    task: Task, x: Array, directions: Array, alone: Array, floor: float
) -> tuple[Array, Array]:
    """Of J's columns as unit vectors, and the error that each variable would have `alone`."""
    space, dim = task.space, len(x)
    on_bound = jnp.asarray(space.on_bound(x, task.policy.lands_on_bounds))
    tracked = jnp.concatenate([directions, jnp.eye(dim, dtype=x.dtype)], 1)
    tracked, products = orthogonalised(tracked, lambda a, b: (a * b)[:, : dim + 1].sum(1), floor**2)
    mixtures, squares = tracked[:, dim + 1 :], jnp.diagonal(products)[:, None]

    is_idle = ~(squares > floor**2)  # such a mixture of the variables changes no residual
    is_undetermined = (is_idle & (mixtures**2 > floor)).any(0) & ~space.held
    roots = jnp.where(is_idle, 0, mixtures / jnp.sqrt(squares))
    inverse = roots.T @ roots
    has_none = is_undetermined | on_bound | space.held
    alone = jnp.where(has_none, jnp.nan, alone)
    stderr = jnp.where(is_undetermined, jnp.inf, alone * jnp.sqrt(jnp.diagonal(inverse)))
    covariance = inverse * (alone[:, None] * alone)
    is_flat = is_undetermined & (directions == 0).all(1)  # it bears on no other variable
    covariance = jnp.where(is_flat[:, None] | is_flat, 0, covariance)
    covariance = jnp.where(np.eye(dim, dtype=bool) & is_undetermined, jnp.inf, covariance)
    is_free = space.free
    return jnp.where(is_free, stderr, 0), jnp.where(is_free[:, None] & is_free, covariance, 0)
