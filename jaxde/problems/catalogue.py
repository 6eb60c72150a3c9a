"""Test problems by name, with their boxes and known minima."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import checks
from jaxde.numerics.program import portable
from jaxde.problems import iceo, planar, scalable

Minimum = tuple[float | None, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective and its box. `f_min` and `x_min` are None where they are not known.

    Where there are several global minimisers, `x_min` is one of them.
    """

    name: str
    fun: Callable[..., Any]
    bounds: Any
    f_min: float | None = None
    x_min: Any = None

    @property
    def dim(self) -> int:
        return len(self.bounds)


class _Entry(NamedTuple):
    fun: Callable[..., Any]
    box: Any  # one pair for all variables, or one each
    minimum: Callable[..., Minimum]  # of the dimension and the options
    dims: tuple[int, int] = (1, 1_000_000)


def _zero_at(place: float) -> Callable[..., Minimum]:
    return lambda dim, **_: (0.0, [place] * dim)


def _planar(fun: Callable[..., Any], box: Any, f_min: float, x_min: list[float]) -> _Entry:
    return _Entry(fun, box, lambda _: (f_min, x_min), (2, 2))


def _shubert_minimum(dim: int) -> Minimum:
    """One factor at its minimum and all others at their maximum."""
    value = math.prod([-12.870885497725684] + [14.508007927195035] * (dim - 1))
    return value, [-1.4251284283] + [-0.8003211005] * (dim - 1)


_FOXHOLES = {
    2: (-12.1190083798, [8.024065, 9.146534]),
    5: (-10.4039520600, [8.024917, 9.151728, 5.113927, 7.620861, 4.564085]),
    10: (-10.2078768403, [8.024968, 9.151929, 5.113991, 7.620959, 4.564020,
                          4.711005, 2.996030, 6.125993, 0.734057, 4.981999]),
}  # fmt: skip


def _langerman_minimum(dim: int, terms: int = 7, c3: float = 1.5) -> Minimum:
    checks.count("terms", terms, 1, 30)
    known = {2: (-2.4191492774, [8.065498, 9.038205]), 10: (-1.5, iceo.constants()[2, :10])}
    return known.get(dim, (None, None)) if (terms, c3) == (7, 1.5) else (None, None)


_ENTRIES = {
    "sphere": _Entry(scalable.sphere, (-5.12, 5.12), _zero_at(0)),
    "ackley": _Entry(scalable.ackley, (-32, 32), _zero_at(0)),
    "griewank": _Entry(scalable.griewank, (-600, 600), _zero_at(0)),
    "rastrigin": _Entry(scalable.rastrigin, (-5.12, 5.12), _zero_at(0)),
    "rosenbrock": _Entry(scalable.rosenbrock, (-2.048, 2.048), _zero_at(1), (2, 1_000_000)),
    "schwefel": _Entry(
        scalable.schwefel, (-500, 500), lambda dim: (-418.9828872724337 * dim, [420.96874636] * dim)
    ),
    "shubert": _Entry(scalable.shubert, (-10, 10), _shubert_minimum, (1, 30)),
    "beale": _planar(planar.beale, (-4.5, 4.5), 0.0, [3, 0.5]),
    "peaks": _planar(planar.peaks, (-3, 3), -6.5511333328, [0.228279, -1.625535]),
    "branin": _planar(planar.branin, [(-5, 10), (0, 15)], 5 / (4 * math.pi), [math.pi, 2.275]),
    "himmelblau": _planar(planar.himmelblau, (-5, 5), 0.0, [3, 2]),
    "foxholes": _planar(planar.foxholes, (-65.536, 65.536), 0.998003837794, [-31.97833] * 2),
    "modified_foxholes": _Entry(
        iceo.modified_foxholes, (0, 10), lambda dim: _FOXHOLES.get(dim, (None, None)), (1, 10)
    ),
    "langerman": _Entry(iceo.langerman, (0, 10), _langerman_minimum, (1, 10)),
}

NAMES = tuple(_ENTRIES)


def fixed_dim(name: str) -> int | None:
    low, high = _ENTRIES[checks.choice("problem", name, NAMES)].dims
    return low if low == high else None


def get(name: str, dim: int | None = None, **options: Any) -> Problem:
    """The problem of that name. Its `fun` is portable; `options` are the function's own."""
    name = checks.choice("problem", name, NAMES)
    entry = _ENTRIES[name]
    dim = checks.count(f"dim of {name}", fixed_dim(name) if dim is None else dim, *entry.dims)
    known = list(inspect.signature(entry.fun).parameters)[1:]
    options = {checks.choice(f"option of {name}", k, known): v for k, v in options.items()}
    f_min, x_min = entry.minimum(dim, **options)
    return Problem(
        name,
        BuiltIn(name, tuple(sorted(options.items()))),
        np.array(np.broadcast_to(entry.box, (dim, 2)), float),
        f_min,
        None if x_min is None else np.array(x_min, float),
    )


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A test function in its portable form."""

    name: str
    options: tuple[tuple[str, Any], ...]

    def __call__(self, x: Any) -> jax.Array:
        x = jnp.asarray(x)
        fun = portable(functools.partial(_ENTRIES[self.name].fun, **dict(self.options)))
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        return fun(x) if checks.is_traced(x) else _compiled(self, x)


_compiled = jax.jit(BuiltIn.__call__, static_argnums=0)
