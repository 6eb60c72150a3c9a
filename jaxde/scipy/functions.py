"""The user's functions, called as SciPy calls them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.aliases import AnyArray
from jaxde.inputs.objectives import scales
from jaxde.inputs.objectives.constraints import Constraint
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.objectives.host_calls import Stopped, unmasked
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.scipy.workers import MapLike


@dataclasses.dataclass(frozen=True)
class WithArgs:
    """`func` with its extra arguments. It is a class so that it can be pickled for `workers`."""

    func: Callable[..., Any]
    args: tuple[object, ...]

    def __call__(self, x: AnyArray) -> Any:
        try:
            value = self.func(x, *self.args)
        except StopIteration as error:
            raise Stopped(error) from None
        return unmasked(value)


@dataclasses.dataclass
class Evaluator:
    """Evaluates on the host. The objective never sees an infeasible point."""

    func: WithArgs
    constraints: tuple[Constraint, ...]
    vectorized: bool
    map: MapLike
    nfev: int = 0  # counts calls, so a vectorized call adds 1
    _stopped: bool = False  # the objective has raised StopIteration
    _probed: tuple[np.ndarray, object] | None = None  # what `suits_compiling` passed, and got
    _scales: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # by constraint

    def find_scales(self, space: Space) -> None:
        """Of the equalities, for their tolerance."""
        for k, each in enumerate(self.constraints):
            if each.follows_its_scale:
                values_at = functools.partial(self._constraint_at, each)
                self._scales[k] = scales.on_the_host(each, values_at, space)

    def _constraint_at(self, constraint: Constraint, point: np.ndarray) -> np.ndarray:
        return self._table(constraint, point[None].astype(float))[0]

    def _table(self, constraint: Constraint, points: np.ndarray) -> np.ndarray:
        if self.vectorized and constraint.is_users:
            constraint.require_numbers(returned := constraint.fun(points.T.copy()))
            return np.asarray(unmasked(returned), float).reshape(-1, len(points)).T
        rows: list[np.ndarray] = []
        for x in points.copy():
            returned = constraint.fun(x)
            if not rows:
                constraint.require_numbers(returned)
            rows.append(np.array(unmasked(returned), float).ravel())
        return np.array(rows)

    def excesses(self, points: np.ndarray, exact: bool = False) -> list[np.ndarray]:
        """How far the points violate each constraint, a row each. `exact` allows no tolerance."""
        tables = []
        for k, constraint in enumerate(self.constraints):
            values, scale = self._table(constraint, points), self._scales.get(k)
            if exact:
                constraint, scale = dataclasses.replace(constraint, tolerance=0), None
            with np.errstate(invalid="ignore"):
                tables.append(np.asarray(constraint.excess(values, np, scale)))
        return tables

    def violation(self, points: np.ndarray) -> np.ndarray:
        """The total violation of each point, which is 0 if it is feasible."""
        return sum((table.sum(1) for table in self.excesses(points)), np.zeros(len(points)))

    def suits_compiling(self, points: np.ndarray) -> bool:
        """Whether the objective returns a JAX array, and the same one twice for the same input.

        It is tried on real numbers, because tracing code that is not JAX could have side effects.
        A noisy objective must not be compiled, because tracing would freeze its noise.
        """
        feasible = points[self.violation(points) == 0]
        if not len(feasible) or isinstance(self.func.func, Host):
            return False
        probed = feasible if self.vectorized else feasible[:1]
        x = probed.T if self.vectorized else probed[0]
        try:
            returned = self.func(x.copy())
            self._probed = probed, returned
            if not isinstance(returned, jax.Array):
                return False
            is_steady = np.array_equal(returned, self.func(x.copy()), equal_nan=True)
        except Stopped:
            self._stopped = True
            return False
        self.nfev += not is_steady
        return is_steady

    def raise_if_stopped(self) -> None:
        if self._stopped:
            self._stopped = False
            raise StopIteration

    def values(self, points: np.ndarray) -> np.ndarray:
        """The objective at each point. If it asks to stop, only the values so far are returned."""
        returned = self._returned(points)
        self.nfev += len(returned)
        if self.vectorized:
            values = np.ravel(np.asarray(returned, float))
            if returned and len(values) != len(points):
                raise RuntimeError(
                    "The vectorized function must return an array of shape (S,) when given an "
                    "array of shape (len(x), S)"
                )
            return values
        if len(returned) != len(points) and not self._stopped:
            raise RuntimeError(
                f"The map-like callable returned {len(returned)} values for {len(points)} points"
            )
        if all(isinstance(value, float) for value in returned):
            return np.array(returned)
        if any(
            value is None or np.size(value) != 1 or np.iscomplexobj(value) for value in returned
        ):
            raise RuntimeError("func(x, *args) must return a scalar value")
        return np.array([np.asarray(value, float).item() for value in returned])

    def _returned(self, points: np.ndarray) -> list[Any]:
        """What each call of the objective gave. The value from `suits_compiling` is reused."""
        probed, self._probed = self._probed, None
        returned = []
        if probed and np.array_equal(probed[0], points[: len(probed[0])]):
            returned.append(probed[1])
        if self._stopped:
            return returned
        try:
            if self.vectorized:
                return returned or [self.func(points.T.copy())]
            for value in self.map(self.func, points[len(returned) :].copy()):
                returned.append(value)
        except Stopped:
            self._stopped = True
        return returned

    def __call__(self, points: np.ndarray) -> Fitness:
        dtype, points = points.dtype, points.astype(float)
        violation, values = self.violation(points), np.full(len(points), np.inf)
        if len(feasible := np.flatnonzero(violation == 0)):
            found = self.values(points[feasible])
            done, left = np.split(feasible, [len(found)])
            values[done] = found
            values[left], violation[left] = np.nan, np.inf  # not evaluated, so they must lose
        fields: Any = values.astype(dtype), violation.astype(dtype) if self.constraints else None
        return Fitness(value=fields[0], violation=fields[1])
