"""Test problems by name, with their boxes and known minima."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxde import checks
from jaxde.numerics.program import portable
from jaxde.problems import iceo, planar, scalable
from jaxde.problems.bbob import suite

Minimum = tuple[float | None, ArrayLike | None]  # f_min and x_min


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its box and, where it is known, its minimum.

    `get` returns the built-in ones. Make your own to use it in a study.

    Attributes:
        name: what tables and figures call it.
        fun: the objective, as `jaxde.minimize` takes it.
        bounds: a (low, high) pair for each variable. Built-in problems have a (D, 2) array.
        f_min: the global minimum, or None if it is not known.
        x_min: a point with that value, or None. If there are several, it is one of them, or
            they are its rows.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.problems.Problem("bowl", bowl, [(-5, 5)] * 3, f_min=0).dim
        3
    """

    name: str
    fun: Callable[..., Any]
    bounds: Any
    f_min: float | None = None
    x_min: Any = None

    @property
    def dim(self) -> int:
        """D, the number of variables."""
        return len(self.bounds)


class _Entry(NamedTuple):
    fun: Callable[..., jax.Array]
    box: ArrayLike  # one (low, high) pair for all variables, or a pair for each
    minimum: Callable[..., Minimum]  # takes the dimension and the function's options
    dims: tuple[int, int] = (1, 1_000_000)  # the least and the most variables


def _zero_at(place: float) -> Callable[..., Minimum]:
    return lambda dim, **_: (0.0, [place] * dim)


def _planar(
    fun: Callable[..., jax.Array], box: ArrayLike, f_min: float, x_min: list[float]
) -> _Entry:
    return _Entry(fun, box, lambda _: (f_min, x_min), (2, 2))


def _shubert_minimum(dim: int) -> Minimum:
    """The function is a product, which is lowest with one factor lowest and the others highest."""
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
    known: dict[int, Minimum] = {
        2: (-2.4191492774, [8.065498, 9.038205]),
        10: (-1.5, iceo.constants()[2, :10]),
    }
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
"""The names that `get` knows, besides "bbob-f1" to "bbob-f24"."""


def spelt(name: object) -> str:
    """A built-in problem's name, from any spelling of it."""
    if not (isinstance(name, str) and name.strip().lower().startswith("bbob")):
        return checks.choice("problem", name, NAMES)
    proper = re.sub(r"^bbob[-_ ]?f?0*", "bbob-f", name.strip().lower())
    if proper not in suite.NUMBERS:
        raise ValueError(f"unknown problem {name!r}; those of bbob are bbob-f1 to bbob-f24")
    return proper


def option_names(name: str) -> list[str]:
    if name in suite.NUMBERS:
        return ["instance"]
    return list(inspect.signature(_ENTRIES[name].fun).parameters)[1:]


def has_dim(name: str, dim: int) -> bool:
    return _ENTRIES[name].dims[0] <= dim <= _ENTRIES[name].dims[1]


def fixed_dim(name: str) -> int | None:
    """The number of variables of a built-in problem, or None if the caller can choose it.

    Example:
        >>> jaxde.problems.fixed_dim("branin"), jaxde.problems.fixed_dim("sphere")
        (2, None)
    """
    if (name := spelt(name)) in suite.NUMBERS:
        return None
    low, high = _ENTRIES[name].dims
    return low if low == high else None


def get(name: str, dim: int | None = None, **options: float) -> Problem:
    """A built-in test problem, with its usual box and its known minimum.

    Its `fun` is portable: it gives the same bits on every processor.

    Args:
        name: one of `NAMES`, or "bbob-f1" to "bbob-f24" for COCO's suite, in any letter case.
        dim: the number of variables. It may be left out if the problem has a `fixed_dim`.
        options: variants of three functions. "ackley" takes `decay=0.2`, and `averaged=True` to
            divide the sum of squares by D. "griewank" takes `root=True`, for cos(x_j / √j) in place
            of cos(x_j / j). "langerman" takes the number of `terms=7` and the third weight,
            `c3=1.5`; its minimum is known only with those defaults, at D = 2 and D = 10.
            A function of bbob takes its `instance=1`.

    Example:
        >>> problem = jaxde.problems.get("rosenbrock", 3)
        >>> problem.f_min, problem.x_min.tolist(), problem.bounds[0].tolist()
        (0.0, [1.0, 1.0, 1.0], [-2.048, 2.048])
    """
    name = spelt(name)
    known = option_names(name)
    options = {checks.choice(f"option of {name}", k, known): v for k, v in options.items()}
    if name in suite.NUMBERS:
        instance = suite.checked_instance(options.get("instance", 1))
        fun = suite.Bbob(suite.NUMBERS[name], suite.checked_dim(name, dim), instance)
        f_opt, x_opt, *_ = fun.constants
        return Problem(name, fun, np.tile(suite.BOX, (fun.dim, 1)), f_opt, x_opt.copy())
    for key, value in options.items():
        is_flag = isinstance(inspect.signature(_ENTRIES[name].fun).parameters[key].default, bool)
        if np.ndim(value) or not (is_flag and value in (0, 1)):
            (checks.flag if is_flag else checks.one_number)(key, value)
    entry = _ENTRIES[name]
    dim = checks.count(f"dim of {name}", fixed_dim(name) if dim is None else dim, *entry.dims)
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
    """A test function in its portable form.

    Its `repr` is hashed into the names of stored cells, so do not rename the class or its fields.
    """

    name: str
    options: tuple[tuple[str, float], ...]

    def __call__(self, x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        fun = portable(functools.partial(_ENTRIES[self.name].fun, **dict(self.options)))
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        return fun(x) if checks.is_traced(x) else _compiled(self, x)


_compiled = jax.jit(BuiltIn.__call__, static_argnums=0)
