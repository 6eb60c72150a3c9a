"""Objectives that are a sum of squares, and show their terms."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.aliases import JsonObject, PyTree, UserFunction
from jaxde.inputs.objectives.host import Host, describe_return, unmasked
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.numerics.least_squares import dot
from jaxde.numerics.program import is_numeric

# Beyond these, there are no Jacobians and no errors: they would cost more than the whole search.
MOST_VARIABLES, _MOST_ENTRIES = 1000, 2**27
MOST_FOR_A_DESCENT = 100  # variables. A step costs D² for each residual, and one of L-BFGS about 1.


class Counted(NamedTuple):
    """Residuals of which only `count` real numbers are observations. The rest are zeros."""

    values: Any
    count: Any


@dataclasses.dataclass(frozen=True)
class Residuals:
    """Calling it gives the sum of the squares of what `fun` returns. `residuals` makes one."""

    fun: UserFunction

    def __call__(self, *args: object) -> Any:
        returned = self.fun(*args)
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned)):
            return dot(vector := as_vector(returned)[0], vector)
        return sums_of_squares([on_the_host(returned)])[0]

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", "the objective")

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.fun)


@dataclasses.dataclass(frozen=True)
class Misfit(Residuals):
    """Those of `fit`, with what it has found out about the data."""

    absolute_sigma: bool
    missing: np.ndarray  # how many observations are left out, of each run or of all
    is_empty: np.ndarray  # likewise: whether none is left

    @property
    def remarks(self) -> JsonObject:
        counts = self.missing.tolist()
        if not (self.missing.any() or self.is_empty.any()):
            return {}
        return {"missing": {"per_run": counts} if self.missing.ndim else counts}


def residuals(fun: UserFunction) -> Callable[..., Any]:
    """Marks a function that returns residuals. The objective is the sum of their squares.

    The default search and `local` then descend by Levenberg and Marquardt's method, which takes
    far fewer evaluations. With any algorithm, the result has `stderr`, `covariance` and `dof`.
    To fit a model to data, `jaxde.fit` is shorter.

    Args:
        fun: `fun(x, *run_args_of_this_run, *args)`, which returns an array or a pytree of them.
            A complex number counts as its two parts. It may be a `jaxde.host` or `jaxde.noisy`.

    Returns:
        An objective for `minimize`, `solve` or a study. Calling it at a point gives the sum.

    Example:
        >>> t, y = np.array([0, 1, 2, 3.0]), np.array([1.1, 2.9, 5.1, 6.9])
        >>> line = jaxde.residuals(lambda p: p[0] + p[1] * t - y)
        >>> result = jaxde.minimize(line, [(-9, 9)] * 2)
        >>> print(result.x.round(2), result.stderr.round(2), result.dof)
        [1.06 1.96] [0.11 0.06] 2
    """
    if not callable(fun):
        raise TypeError(f"the objective must be a function, not {fun!r}")
    if isinstance(fun, Host | Noisy):
        return dataclasses.replace(fun, fun=residuals(fun.fun))
    return fun if isinstance(fun, Residuals) else Residuals(fun)


def inside(objective: object) -> Residuals | None:
    """The residuals of an objective, if it has any."""
    inner = objective.fun if isinstance(objective, Host | Noisy) else objective
    return inner if isinstance(inner, Residuals) else None


def allow_errors(dim: int, count: int = 1) -> bool:
    return dim <= MOST_VARIABLES and dim * count <= _MOST_ENTRIES


def sums_of_squares(vectors: Iterable[np.ndarray]) -> list[float]:
    with np.errstate(over="ignore"):
        return [np.add.reduce(vector * vector) for vector in vectors]


def as_vector(returned: PyTree, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
    """What a JAX function has returned, as real numbers, and how many of those count."""
    values, count = returned if isinstance(returned, Counted) else (returned, None)
    vector = jnp.concatenate([jnp.asarray(p, dtype).ravel() for p in _real_parts(values, jnp)])
    return vector, jnp.int32(vector.size if count is None else count)


def on_the_host(returned: PyTree, points: int | None = None) -> np.ndarray:
    """The same of Python code. With `points`, each array has so many rows, and so has this."""
    if type(returned) is np.ndarray and returned.dtype == float and returned.size and not points:
        return returned.flatten()  # a copy, since the function may fill one array again and again
    if isinstance(returned, list) and all(isinstance(item, float) for item in returned):
        returned = np.array(returned)
    plain = jax.tree.map(lambda leaf: np.asarray(unmasked(leaf)), returned)
    parts = _real_parts(np.array(plain) if points and isinstance(plain, list) else plain, np)
    if points is None:
        return np.concatenate([part.ravel() for part in parts], dtype=float)
    if wrong := [part for part in parts if part.shape[:1] != (points,)]:
        raise TypeError(
            f"the objective is vectorized, so must return one row for each of the {points} points, "
            f"but returned {describe_return(wrong[0])}"
        )
    return np.concatenate([part.reshape(points, -1) for part in parts], 1, dtype=float)


def _real_parts(values: PyTree, xp: Any) -> list[Any]:
    leaves = [
        leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf for leaf in jax.tree.leaves(values)
    ]
    if not all(map(is_numeric, leaves)) or not sum(map(np.size, leaves)):
        raise TypeError(
            f"residuals must be an array of numbers, but the function returned "
            f"{describe_return(values)}"
        )
    return [xp.stack([a.real, a.imag], -1) if xp.iscomplexobj(a) else a for a in leaves]
