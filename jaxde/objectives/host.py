"""Objectives that JAX cannot trace, evaluated from Python between compiled steps."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.aliases import PyTree
from jaxde.objectives.aliases import UserFunction
from jaxde.objectives.arguments import with_typed_keys
from jaxde.objectives.constraints import Constraint, folded_margins
from jaxde.objectives.noisy import Noisy
from jaxde.objectives.objective import Measured
from jaxde.space.fitness import Fitness
from jaxde.space.space import Space

MARGINS = 48  # places for them: a kernel is compiled before any constraint has been called

Map: TypeAlias = Callable[..., Iterable[object]]
"""Called as the built-in `map` is, with a function and a list."""


@dataclasses.dataclass(frozen=True)
class Host:
    """A function that is called from Python and never traced. `host` makes one."""

    fun: UserFunction
    vectorized: bool
    map: Map
    tag: str | None
    noisy: bool = False

    on_host: ClassVar[bool] = True

    def __call__(self, *args: object) -> Any:
        return self.fun(*args)


def host(
    fun: UserFunction,
    vectorized: bool = False,
    *,
    map: Map = map,
    tag: str | None = None,
    noisy: bool = False,
) -> Host:
    """Marks NumPy or any other Python code as an objective or a constraint for `minimize`.

    The objective is called for exactly `result.nfev` points. Its exceptions reach you as they are,
    with the point added as a note. `solve` cannot take it, and `result.portable` is false.

    Args:
        fun: `fun(x, *run_args_of_this_run, *args)`, where x holds float64 NumPy arrays.
        vectorized: if True, x has the shape (points, D), and `fun` returns one value per row.
            With `run_args`, each call holds the points of one run.
        map: evaluates a generation's points, as the built-in `map` does. Pass `pool.map` to use
            a pool. Start its processes by "spawn", because a fork can hang with JAX's threads.
        tag: a name for this version of `fun`, which `checkpoint=` needs. A checkpoint cannot see
            a change in a tagged function, so change the tag when you change the function.
        noisy: declares that `fun` draws random numbers of its own, so that `result.fun` is an
            estimate. It gets no key, and its runs cannot be repeated by their seed.

    Returns:
        A wrapper to pass in place of `fun`. Calling it calls `fun`.

    Example:
        >>> import math
        >>> distance = jaxde.host(lambda x: math.hypot(x[0] - 1, x[1] - 2))
        >>> jaxde.minimize(distance, [(-5, 5)] * 2, algorithm="der").x.round(2)
        array([1., 2.])
    """
    for what, given in (("the objective", fun), ("map", map)):
        if not callable(given):
            raise TypeError(f"{what} must be a function, not {given!r}")
    if isinstance(fun, Noisy):
        raise TypeError("a host function gets no key: write jaxde.host(fun, noisy=True)")
    vectorized, noisy = checks.flag("vectorized", vectorized), checks.flag("noisy", noisy)
    return Host(fun, vectorized, map, None if tag is None else str(tag), noisy)


class Stopped(Exception):
    """Carries a `StopIteration` out of a `map`, which would take it for the end of the points."""


@dataclasses.dataclass(frozen=True)
class _Call:
    """Calls `fun`, and notes the point on any error. It is a class so that pools can pickle it."""

    fun: UserFunction

    def __call__(self, arguments: tuple[object, ...]) -> object:
        try:
            return self.fun(*arguments)
        except Exception as error:
            with np.printoptions(floatmode="unique"):
                error.add_note(f"raised at x = {arguments[0]!r}")
            if isinstance(error, StopIteration):
                raise Stopped(error) from None
            raise


def describe_return(value: object) -> str:
    """What a function returned, in words for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"a value of type {type(value).__name__}"


def _real(what: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must return real numbers, but returned {describe_return(value)}")
    return array.astype(float)


def _in_float64(fun: UserFunction) -> UserFunction:
    def call(*args: object) -> object:
        with jax.enable_x64(True):
            return fun(*args)

    return call


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """The objective and constraints of a job in which at least one of them is a `Host`."""

    fun: UserFunction
    constraints: tuple[Constraint, ...]
    space: Space
    args: tuple[PyTree, ...]
    run_args: tuple[PyTree, ...]

    @property
    def is_noisy(self) -> bool:
        functions = (self.fun, *(constraint.fun for constraint in self.constraints))
        return any(isinstance(f, Host) and f.noisy for f in functions)

    @functools.cached_property
    def _takes(self) -> list[bool]:
        count = len(self.run_args) + len(self.args)
        return [constraint.takes(count, self.fun) for constraint in self.constraints]

    def __call__(self, points: np.ndarray, runs: np.ndarray) -> Fitness:
        """The fitness of each row of `points`. `runs` holds the run that each row belongs to."""
        return self.measured(points, runs, 0).fitness

    def measured(self, points: np.ndarray, runs: np.ndarray, margins: int) -> Measured:
        """The same, with the margins of the constraints in so many places."""
        values = self._table("the objective", self.fun, points, runs, with_args=True)
        if values.shape[1] != 1:
            raise TypeError(
                f"the objective must return one number per point, but returned {values.shape[1]}"
            )
        violation: Any = None
        found = []
        for constraint, takes in zip(self.constraints, self._takes, strict=True):
            table = self._table("a constraint", constraint.fun, points, runs, takes)
            with np.errstate(invalid="ignore"):
                excess = constraint.excess(table, np).sum(1)
            found += [constraint.margins(table, np)] if margins else []
            violation = excess if violation is None else violation + excess
        fitness = Fitness(value=cast(Array, values[:, 0]), violation=violation)
        return Measured(fitness, folded_margins(found, margins, np, pads=True) if found else None)

    def _table(
        self,
        what: str,
        fun: UserFunction,
        points: np.ndarray,
        runs: np.ndarray,
        with_args: bool,
    ) -> np.ndarray:
        """The values of `fun`, with one row per point. `what` names it in error messages."""
        wrapped = fun if isinstance(fun, Host) else host(_in_float64(fun))
        points = np.array(points, float)  # a copy, which the function may overwrite
        starts = (
            [0, *(1 + np.flatnonzero(runs[1:] != runs[:-1])).tolist()] if self.run_args else [0]
        )
        stretches = list(zip(starts, [*starts[1:], len(points)], strict=True))
        calls: list[tuple[object, ...]] = []
        for run, rows in ((runs[start], points[start:end]) for start, end in stretches):
            extra = (*self._slice(run), *self.args) if with_args else ()
            pieces = [rows] if wrapped.vectorized else rows
            calls += [(self.space.decode(piece), *extra) for piece in pieces]
        results = _mapped(wrapped, calls)
        if not wrapped.vectorized:
            return _rows(what, results)
        counts = [end - start for start, end in stretches]
        return np.concatenate([_block(what, r, n) for r, n in zip(results, counts, strict=True)])

    def _slice(self, run: int) -> tuple[PyTree, ...]:
        if not self.run_args:
            return ()
        return with_typed_keys(jax.tree.map(lambda leaf: leaf[run], self.run_args))


def _mapped(function: Host, calls: list[tuple[object, ...]]) -> list[object]:
    try:
        results = list(function.map(_Call(function.fun), calls))
    except Stopped as carrier:
        stop = carrier.args[0]
    else:
        if len(results) != len(calls):
            raise ValueError(f"map returned {len(results)} results for {len(calls)} calls")
        return results
    raise stop  # outside the handler, so that its traceback does not show the carrier


def _rows(what: str, results: Sequence[object]) -> np.ndarray:
    """The results of one call per point, as a table with one row per point."""
    if all(isinstance(result, float) for result in results):
        return np.array(results)[:, None]
    rows = [_real(what, result).ravel() for result in results]
    if len(sizes := {len(row) for row in rows}) > 1:
        raise TypeError(
            f"{what} returned {min(sizes)} values at one point, {max(sizes)} at another"
        )
    return np.array(rows)


def _block(what: str, result: object, points: int) -> np.ndarray:
    """The result of one vectorized call, as a table with one row per point."""
    array = np.atleast_1d(_real(what, result))
    if len(array) != points:
        raise TypeError(
            f"{what} is vectorized, so must return one row for each of the {points} points, "
            f"but returned {describe_return(array)}"
        )
    return array.reshape(points, -1)
