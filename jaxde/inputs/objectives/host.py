"""Objectives that JAX cannot trace, evaluated from Python between compiled steps."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeAlias

import numpy as np

from jaxde import checks
from jaxde.aliases import UserFunction
from jaxde.inputs.objectives.noisy import Noisy

MARGINS = 48  # places for them: a kernel is compiled before any constraint has been called
RESIDUALS = ". To minimise the sum of their squares, pass jaxde.residuals(fun)"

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
    cache: bool = False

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
    cache: bool = False,
) -> Host:
    """Marks NumPy or any other Python code as an objective or a constraint for `minimize`.

    A search calls the objective for `result.nfev` points, less those that `cache` or a constraint's
    `keep_feasible` spares it. It gets copies of the arrays and tables in its arguments. Its
    exceptions reach you as they are, with the point as a note and the result so far as
    `error.result`. `solve` cannot take it, and `result.portable` is false.

    Args:
        fun: `fun(x, *run_args_of_this_run, *args)`, where x holds float64 NumPy arrays.
        vectorized: if True, x has the shape (points, D), and `fun` returns one value per row.
            With `run_args`, each call holds the points of one run.
        map: evaluates a generation's points, as the built-in `map` does. Pass `pool.map` to use
            a pool. Start its processes by "spawn", because a fork can hang with JAX's threads.
        tag: a name for this version of `fun`, which `checkpoint=` needs. A checkpoint that goes
            on also calls `fun` at a few stored points, and is refused if a value has changed.
        noisy: declares that `fun` draws random numbers of its own, so that `result.fun` is an
            estimate. It gets no key, and its runs cannot be repeated by their seed.
        cache: if True, a point that a run has seen is not computed again, though it counts in
            `nfev`. The values stay in memory until the run ends, and not in a checkpoint.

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
    if (cache := checks.flag("cache", cache)) and noisy:
        raise ValueError("cache=True would repeat one draw of a noisy function: leave out either")
    return Host(fun, vectorized, map, None if tag is None else str(tag), noisy, cache)


def unmasked(value: Any) -> Any:
    """With NaN for each masked entry. NumPy would read the number beneath, or 0."""
    if isinstance(value, list | tuple):
        return [unmasked(item) for item in value]
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))


def describe_return(value: object) -> str:
    """What a function returned, in words for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"a value of type {type(value).__name__}"
