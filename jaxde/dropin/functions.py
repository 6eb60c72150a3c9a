"""The user's functions, called as SciPy calls them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.operators.selection import Fitness
from jaxde.search.constraints import Constraint
from jaxde.search.host import Host


@dataclasses.dataclass(frozen=True)
class WithArgs:
    """Picklable, for `workers`."""

    func: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.func(x, *self.args)


@dataclasses.dataclass
class Evaluator:
    """Evaluates on the host. The objective never sees an infeasible point."""

    func: WithArgs
    constraints: tuple[Constraint, ...]
    vectorized: bool
    map: Callable[..., Any]
    nfev: int = 0  # calls, so a vectorized one counts once
    _probed: tuple[np.ndarray, Any] | None = None

    def excesses(self, points: np.ndarray, exact: bool = False) -> list[np.ndarray]:
        """For each constraint, a row per point."""
        tables = []
        for constraint in self.constraints:
            if self.vectorized and constraint.is_users:
                values = (
                    np.asarray(constraint.fun(points.T.copy()), float).reshape(-1, len(points)).T
                )
            else:
                values = np.array(
                    [np.ravel(np.asarray(constraint.fun(x), float)) for x in points.copy()]
                )
            limits = dataclasses.replace(constraint, tolerance=0) if exact else constraint
            with np.errstate(invalid="ignore"):
                tables.append(limits.excess(values, np))
        return tables

    def violation(self, points: np.ndarray) -> np.ndarray:
        return sum((table.sum(1) for table in self.excesses(points)), np.zeros(len(points)))

    def suits_compiling(self, points: np.ndarray) -> bool:
        """Calls the objective on real numbers, since tracing other code could have side effects.

        It must return a JAX array, and the same one twice: tracing would freeze its noise.
        """
        feasible = points[self.violation(points) == 0]
        if not len(feasible) or isinstance(self.func.func, Host):
            return False
        probed = feasible if self.vectorized else feasible[:1]
        x = probed.T if self.vectorized else probed[0]
        returned = self.func(x.copy())
        self._probed = probed, returned
        if not isinstance(returned, jax.Array):
            return False
        is_steady = np.array_equal(returned, self.func(x.copy()), equal_nan=True)
        self.nfev += not is_steady
        return is_steady

    def values(self, points: np.ndarray) -> np.ndarray:
        probed, self._probed = self._probed, None
        known = (
            [probed[1]] if probed and np.array_equal(probed[0], points[: len(probed[0])]) else []
        )
        self.nfev += 1 if self.vectorized else len(points)
        if self.vectorized:
            values = np.ravel(np.asarray(known[0] if known else self.func(points.T.copy()), float))
            if len(values) != len(points):
                raise RuntimeError(
                    "The vectorized function must return an array of shape (S,) when given an "
                    "array of shape (len(x), S)"
                )
            return values
        returned = known + list(self.map(self.func, points[len(known) :].copy()))
        if all(isinstance(value, float) for value in returned):
            return np.array(returned)
        if any(
            value is None or np.size(value) != 1 or np.iscomplexobj(value) for value in returned
        ):
            raise RuntimeError("func(x, *args) must return a scalar value")
        return np.array([np.asarray(value, float).item() for value in returned])

    def __call__(self, points: np.ndarray) -> Fitness:
        dtype, points = points.dtype, points.astype(float)
        violation, values = self.violation(points), np.full(len(points), np.inf)
        if (feasible := violation == 0).any():
            values[feasible] = self.values(points[feasible])
        fields = values.astype(dtype), violation.astype(dtype) if self.constraints else None
        return Fitness(value=fields[0], violation=fields[1])
