"""Variables that are searched by their logarithm to base 2.

The two conversions use only the basic operations. So NumPy gives the bits that the rewrite does,
and a result's `x` is the very point that was evaluated.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxde.aliases import PyTree
from jaxde.numerics.arithmetic import integer_type

LN2 = 0.6931471805599453
_TERMS = {"float64": 14, "float32": 8}  # of the series, which then errs by less than rounding
_NEWTON_STEPS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Log:
    """Bounds for a variable that is searched by its logarithm, in place of a (low, high) pair.

    Each power of ten in the range then gets the same attention. The objective, the constraints,
    `x0` and the result still have the variable in your own units.

    Attributes:
        low: the lower bound, which must be positive. Under a name, it may be an array.
        high: the upper bound.

    Example:
        >>> loss = lambda p: (p["K"] / (p["K"] + 3e-11) - 0.5) ** 2
        >>> result = jaxde.minimize(loss, {"K": jaxde.Log(1e-13, 1e2)})
        >>> print(f"{result.x['K']:.2e}")
        3.00e-11
    """

    low: ArrayLike
    high: ArrayLike


class Ranges(NamedTuple):
    """The user's bounds of each variable that has a `Log`. Both are 0 for any other."""

    low: Any
    high: Any


def has_logs(bounds: PyTree) -> bool:
    return any(map(_is_log, jax.tree.leaves(bounds, _is_log)))


def blanked(bounds: PyTree) -> PyTree:
    """The bounds with NaN in each `Log`, which shows where those end up once they are flat."""

    def blank(leaf: Any) -> Any:
        return Log(np.full(np.shape(leaf.low), np.nan), leaf.high) if _is_log(leaf) else leaf

    return jax.tree.map(blank, bounds, is_leaf=_is_log)


def _is_log(node: object) -> bool:
    return isinstance(node, Log)


def _series(fraction: Any) -> Any:
    """2**fraction, for a fraction from -1/2 to 1/2."""
    z, power = fraction * LN2, 0.0
    for k in reversed(range(_TERMS[fraction.dtype.name])):
        power = power * z + 1 / math.factorial(k)
    return power


def exp2(u: Any, xp: Any) -> Any:
    whole, form = xp.round(u), np.finfo(u.dtype)
    exponent = xp.where(whole == whole, whole, 0).astype(integer_type(u.dtype)) + form.maxexp - 1
    return _series(u - whole) * xp.asarray(exponent << form.nmant).view(u.dtype)


def log2(x: Any, xp: Any) -> Any:
    """The inverse of `exp2`, to within rounding. It is exact for a power of two."""
    mantissa, exponent = xp.frexp(x)
    is_small = mantissa < math.sqrt(0.5)
    mantissa, fraction = xp.where(is_small, 2 * mantissa, mantissa), xp.zeros_like(x)
    for _ in range(_NEWTON_STEPS):
        fraction = fraction + (mantissa / _series(fraction) - 1) / LN2
    return (exponent - is_small).astype(x.dtype) + fraction


def encoded(x: Any, ranges: Ranges, xp: Any) -> Any:
    """Points in the user's units, as the search has them."""
    is_log = ranges.low > 0
    return xp.where(is_log, log2(xp.where(is_log, x, 1), xp), x)


def decoded(u: Any, low: Any, high: Any, ranges: Ranges, xp: Any) -> Any:
    """The inverse. The ends of the search's box, `low` and `high`, give the user's exactly."""
    is_log = ranges.low > 0
    x = exp2(xp.where(is_log, u, 0), xp)
    inside = xp.where((u <= low) | (x < ranges.low), ranges.low, x)
    inside = xp.where((u >= high) | (x > ranges.high), ranges.high, inside)
    if xp is jnp:  # with the slope of `x`, or a descent could not leave a bound
        inside = x + lax.stop_gradient(inside - x)
    return xp.where(is_log, inside, u)
