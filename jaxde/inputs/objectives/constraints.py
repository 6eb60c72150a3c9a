"""Constraints of every accepted kind, and how far a point violates them (Deb 2000)."""

import dataclasses
import inspect
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.aliases import AnyArray, PyTree, UserFunction
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.inputs.objectives.residuals import Misfit, inside
from jaxde.inputs.space.fitness import EXACT
from jaxde.numerics.order import leaves_with_path

A = TypeVar("A", Array, np.ndarray)


ON_AN_EQUALITY = {"float64": 1e-9, "float32": 1e-5}  # a descent can come this near a large value


class _NotGiven(float):
    """A default, which can be told from the same number given by the user."""


USUAL_TOLERANCE = 1e-4
_USUAL, _ZERO = _NotGiven(USUAL_TOLERANCE), _NotGiven(0)


@dataclasses.dataclass(frozen=True)
class Limits:
    low: np.ndarray
    high: np.ndarray
    applies: np.ndarray  # to each value, or to all

    def admit(self, table: np.ndarray) -> np.ndarray:
        """For each row of values, whether it lies within them."""
        if wrong := {len(self.low), len(self.applies)} - {1, table.shape[1]}:
            raise ValueError(f"a constraint has {min(wrong)} limits for {table.shape[1]} values")
        return ((self.low <= table) & (table <= self.high) | ~self.applies).all(1)


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The constraint `low <= fun(x) <= high`, for `constraints=` of `minimize` and `solve`.

    A feasible point beats an infeasible one, and infeasible points compare by their total
    violation. There is no penalty weight. The violations of all constraints are added, so scale
    them to similar sizes. A value of NaN violates the constraint.

    Attributes:
        fun: returns one number or several. It takes either x alone or all the objective's
            arguments. Wrap it in `jaxde.host` if JAX cannot trace it.
        low: the lower limit, as one number for all values or one for each. By default -inf.
        high: the upper limit, likewise. By default 0; but a `low` of 0 or more has none.
        tolerance: how far a value may miss an equality, which is where `low` equals `high`. A
            search may use up a tolerance that you give. Without one, `relay` and `local` prefer
            a point on the equality itself, and the default only decides what counts as feasible.
            That is 1e-4, or 1e-4 of the range of `fun` over the box if that is below 0.1. It is
            at most 1% of a `low` that is not 0.
        keep_feasible: True, or a flag for each value. Where such a value is out of its limits, a
            `jaxde.host` objective is not called, and nor are the constraints without this flag.
            The point still counts in `nfev`. With a JAX objective the flag changes nothing.

    Example:
        >>> ring = jaxde.Constraint(lambda x: jnp.sum(x**2), low=1, high=4)
        >>> box = [(0, 2)] * 2
        >>> result = jaxde.minimize(jnp.sum, box, constraints=[ring], algorithm="der")
        >>> print(result.fun.round(2), result.violation)
        1.0 0.0
    """

    fun: UserFunction
    low: ArrayLike | Sequence[float] = -np.inf
    high: ArrayLike | Sequence[float] = _ZERO
    tolerance: float = _USUAL
    keep_feasible: ArrayLike | Sequence[bool] = False

    def __post_init__(self) -> None:
        checks.number("a constraint's tolerance", self.tolerance, 0)
        low = np.asarray(self.low, float)
        if self.high is _ZERO:
            vars(self)["high"] = np.inf if (low >= 0).all() else 0.0
            if self.high == 0 and np.isfinite(low).any():
                raise ValueError(
                    f"a constraint with low={self.low} needs its high too: pass high=np.inf for a "
                    "lower limit alone, or high=0"
                )
        if not np.all(low <= np.asarray(self.high, float)):
            raise ValueError(
                f"a constraint's low, {self.low}, must not exceed its high, {self.high}"
            )
        if not np.isin(self.keep_feasible, [0, 1]).all():
            raise ValueError(f"keep_feasible must be True or False, not {self.keep_feasible!r}")

    def kept_limits(self) -> Limits | None:
        """The limits that `keep_feasible` applies to, if any."""
        applies = np.ravel(self.keep_feasible).astype(bool)
        return Limits(*self.limits(), applies) if applies.any() else None

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high` as flat arrays, with each equality widened by `tolerance`."""
        low, high = (np.ravel(side).astype(float) for side in (self.low, self.high))
        slack = np.where(low == high, self.tolerance, 0)
        return low - slack, high + slack

    @property
    def has_equality(self) -> bool:
        """Whether any value has the same `low` and `high`."""
        return bool(np.any(np.ravel(self.low) == np.ravel(self.high)))

    @property
    def follows_its_scale(self) -> bool:
        """Whether it has an equality with the default tolerance."""
        return self.has_equality and isinstance(self.tolerance, _NotGiven)

    def require_numbers(self, returned: PyTree) -> None:
        """Refuses a comparison, unless the limits say which of True and False is wanted.

        `lambda x: x[0] <= 3` gives 1 where it holds, so it would demand the opposite.
        """
        kinds = [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(returned)]
        if not any(kind in (bool, np.dtype(bool)) for kind in kinds):
            return
        low, high = np.ravel(self.low), np.ravel(self.high)
        if ((low <= 0) & (high >= 0) & (low != high)).all():
            raise TypeError(
                "a constraint returns True or False, and must return numbers that are at most 0 "
                "where it holds. For a <= b, return a - b. If True means broken, return 1.0 * it"
            )

    @property
    def is_users(self) -> bool:
        """Whether the user wrote `fun`. jaxde supplies it for bounds and linear constraints."""
        return not (self.fun is _flat or isinstance(self.fun, _Linear))

    def takes(self, count: int, objective: UserFunction) -> bool:
        """Whether `fun` is to be called with the `count` arguments that follow x in `objective`.

        A parameter with a default, as in `lambda x, i=i: ...`, keeps that default unless the
        objective has a parameter of the same name in the same position.

        Raises:
            TypeError: if `fun` can be called neither with x alone nor with all the arguments.
        """
        own, is_fit = _after_x(self.fun), isinstance(inside(objective), Misfit)
        if is_fit and any(parameter.default is parameter.empty for parameter in own or ()):
            raise TypeError("a constraint of fit takes x alone, and this one needs more")
        if own is None or is_fit:
            return not is_fit
        names = [[p.name for p in side[:count]] for side in (own, _after_x(objective) or [])]
        required = sum(parameter.default is parameter.empty for parameter in own)
        if required == count or (len(own) >= count and names[0] == names[1]):
            return True
        if required:
            raise TypeError(
                f"a constraint takes x alone, or all {count} of the objective's further "
                f"arguments, and this one needs {required}"
            )
        return False

    def excess(self, values: A, xp: ModuleType, scale: A | None = None) -> A:
        """How far each of `values` lies outside its limits: 0 inside them, and NaN for NaN.

        Args:
            values: what `fun` returned for a point, along the last axis.
            xp: `numpy` or `jax.numpy`, whichever is to do the arithmetic.
            scale: of each value, for the default tolerance. None stands for 1.
        """
        low, high = self._tolerated(values, xp, scale)
        above = xp.where(values <= high, 0, values - high)
        return above + xp.where(values >= low, 0, low - values)

    def margins(self, values: A, xp: ModuleType, scale: A | None = None) -> A:
        """For each finite limit, by how much its value exceeds it. Negative means inside."""
        low, high = (np.resize(side, values.shape[-1]) for side in self._limits_for(values))
        above, below = np.flatnonzero(high < np.inf), np.flatnonzero(low > -np.inf)
        low, high = (
            np.resize(side, values.shape[-1]) if scale is None else side
            for side in self._aims(values, xp, scale)
        )
        return xp.concatenate(
            [values[..., above] - high[..., above], low[..., below] - values[..., below]], -1
        )

    def _tolerated(self, values: A, xp: ModuleType, scale: A | None) -> tuple[Any, Any]:
        usual = self._limits_for(values)
        return usual if scale is None else self._narrowed(usual, USUAL_TOLERANCE * scale, scale, xp)

    def _aims(self, values: A, xp: ModuleType, scale: A | None) -> tuple[Any, Any]:
        """The limits that a descent keeps to."""
        return self._tolerated(values, xp, scale)

    def _narrowed(self, usual: tuple[Any, Any], slack: A, scale: A, xp: Any) -> tuple[Any, Any]:
        level, is_small = np.ravel(self.low).astype(scale.dtype), scale < 1
        return xp.where(is_small, level - slack, usual[0]), xp.where(
            is_small, level + slack, usual[1]
        )

    def _limits_for(self, values: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        low, high = (side.astype(values.dtype) for side in self.limits())
        if len(low) not in (1, values.shape[-1]):
            raise ValueError(f"a constraint has {len(low)} limits for {values.shape[-1]} values")
        return low, high


@dataclasses.dataclass(frozen=True)
class Exact(Constraint):
    """An equality that a search aims at, though it counts as met within the usual tolerance."""

    def _aims(self, values: A, xp: ModuleType, scale: A | None) -> tuple[Any, Any]:
        share = ON_AN_EQUALITY[values.dtype.name]
        low, high = (np.ravel(side).astype(float) for side in (self.low, self.high))
        slack = np.where(low == high, np.minimum(share * np.maximum(abs(low), 1), _USUAL), 0)
        usual = (low - slack).astype(values.dtype), (high + slack).astype(values.dtype)
        if scale is None:
            return usual
        near = share * xp.maximum(abs(low).astype(values.dtype), scale)
        return self._narrowed(usual, xp.minimum(near, USUAL_TOLERANCE * scale), scale, xp)


def aimed(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    """With `Exact` for each equality whose tolerance was not given."""
    return tuple(Exact(**vars(each)) if each.follows_its_scale else each for each in constraints)


def ranked(violation: A, constraints: Sequence[Constraint], margins: Sequence[A], xp: Any) -> A:
    """The total violation, with `EXACT` for a feasible point that is on all `Exact` equalities."""
    pairs = zip(constraints, margins, strict=False)
    if not (aims := [each for constraint, each in pairs if isinstance(constraint, Exact)]):
        return violation
    is_there = (xp.concatenate(aims, -1) <= 0).all(-1)
    return xp.where((violation == 0) & is_there, EXACT, violation)


def folded_margins(margins: Sequence[A], most: int, xp: ModuleType, pads: bool = False) -> A:
    """All margins along the last axis. Beyond `most`, a place holds the largest of several."""
    joined = xp.concatenate(margins, -1)
    *rows, count = joined.shape
    if count <= most and not pads:
        return joined
    filler = xp.full((*rows, -count % most if count else most), -np.inf, joined.dtype)
    return xp.concatenate([joined, filler], -1).reshape(*rows, -1, most).max(-2)


def _after_x(fun: Any) -> list[inspect.Parameter] | None:
    """The positional parameters after x, or None if their number is open or unknown."""
    try:
        signature = inspect.signature(fun.fun if getattr(fun, "on_host", False) else fun)
    except ValueError:
        return None
    parameters = signature.parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def _flat(point: PyTree) -> AnyArray:
    leaves = [leaf.ravel() for _, leaf in leaves_with_path(point)]
    return (jax.numpy if checks.is_traced(leaves) else np).concatenate(leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    matrix: np.ndarray

    def __call__(self, point: PyTree) -> AnyArray:
        x = _flat(point)
        if self.matrix.shape[-1] != len(x):
            raise ValueError(
                f"a linear constraint has {self.matrix.shape[-1]} columns for {len(x)} variables"
            )
        return self.matrix.astype(x.dtype) @ x


def _one(index: int, given: Any) -> Constraint:
    """SciPy's classes are recognised by their attributes, so that SciPy need not be imported."""
    if isinstance(given, Constraint):
        return given
    kept: Any = {"keep_feasible": getattr(given, "keep_feasible", False)}
    if hasattr(given, "A"):
        matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
        return Constraint(_Linear(matrix), given.lb, given.ub, **kept)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        fun: UserFunction = getattr(given, "fun", _flat)
        is_plain = fun is not _flat and not (
            getattr(fun, "on_host", False) or isinstance(fun, Noisy)
        )
        # SciPy calls a constraint with x alone, so the lambda hides any further parameters.
        return Constraint((lambda x: fun(x)) if is_plain else fun, given.lb, given.ub, **kept)
    if callable(given):
        return Constraint(given)
    raise TypeError(
        f"constraints[{index}] must be a function g with g(x) <= 0, a jaxde.Constraint, or SciPy's "
        f"LinearConstraint, NonlinearConstraint or Bounds, not {given!r}"
    )


def as_constraints(constraints: object) -> tuple[Constraint, ...]:
    """The `constraints=` option, which may be None, one constraint or several, as a tuple."""
    if constraints is None:
        return ()
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_one(index, constraint) for index, constraint in enumerate(given))
