"""Constraints of every accepted kind, as one total violation (Deb 2000)."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde import checks


@dataclasses.dataclass(frozen=True)
class Constraint:
    """low <= fun(x, ...) <= high. Where the two are equal, `tolerance` is allowed either way."""

    fun: Callable[..., Any]
    low: Any = -np.inf
    high: Any = 0.0
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        checks.number("a constraint's tolerance", self.tolerance, 0)
        if not np.all(np.asarray(self.low, float) <= np.asarray(self.high, float)):
            raise ValueError(f"a constraint's low, {self.low}, must not exceed {self.high}")

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (np.ravel(side).astype(float) for side in (self.low, self.high))
        slack = np.where(low == high, self.tolerance, 0)
        return low - slack, high + slack

    @property
    def is_users(self) -> bool:
        """False for bounds and linear constraints, whose function is ours."""
        return not (self.fun is _flat or isinstance(self.fun, _Linear))

    def takes(self, count: int, objective: Callable[..., object]) -> bool:
        """Whether it gets the objective's `count` further arguments.

        A parameter with a default, as in `i=i`, keeps it, unless the objective has that name there.
        """
        own = _after_x(self.fun)
        if own is None:
            return True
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

    def excess(self, values: Any, xp: Any) -> Any:
        """How far each value, along the last axis, lies outside its limits. NaN stays NaN."""
        low, high = (side.astype(values.dtype) for side in self.limits())
        if len(low) not in (1, values.shape[-1]):
            raise ValueError(f"a constraint has {len(low)} limits for {values.shape[-1]} values")
        above = xp.where(values <= high, 0, values - high)
        return above + xp.where(values >= low, 0, low - values)


def _after_x(fun: Any) -> list[inspect.Parameter] | None:
    """The further positional parameters; None if there may be any number."""
    try:
        signature = inspect.signature(fun.fun if getattr(fun, "on_host", False) else fun)
    except ValueError:
        return None
    parameters = signature.parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def _flat(point: Any) -> Any:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(point)]
    return (jax.numpy if checks.is_traced(leaves) else np).concatenate(leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    matrix: np.ndarray

    def __call__(self, point: Any) -> Any:
        x = _flat(point)
        if self.matrix.shape[-1] != len(x):
            raise ValueError(
                f"a linear constraint has {self.matrix.shape[-1]} columns for {len(x)} variables"
            )
        return self.matrix.astype(x.dtype) @ x


def _one(index: int, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if hasattr(given, "A"):
        matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float)
        return Constraint(_Linear(matrix), given.lb, given.ub)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        fun: Any = getattr(given, "fun", _flat)
        is_plain = fun is not _flat and not getattr(fun, "on_host", False)
        return Constraint((lambda x: fun(x)) if is_plain else fun, given.lb, given.ub)  # x alone
    if callable(given):
        return Constraint(given)
    raise TypeError(
        f"constraints[{index}] must be a function g with g(x) <= 0, a jaxde.Constraint, or SciPy's "
        f"LinearConstraint, NonlinearConstraint or Bounds, not {given!r}"
    )


def as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_one(index, constraint) for index, constraint in enumerate(given))
