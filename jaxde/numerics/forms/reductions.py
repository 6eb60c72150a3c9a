"""Sums, products and extremes along axes, and their cumulative forms."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.numerics.arithmetic import (
    Binary,
    add,
    as_integers,
    integer_type,
    order_key,
    plus_zero,
    running,
    total,
)
from jaxde.numerics.hints import fence

Form = Callable[..., Array]


def reduction(reduce_axis: Callable[[Array, int], Array], empty: float) -> Form:
    def form(x: Array, *, axes: Sequence[int], **_: object) -> Array:
        if x.size == 0:
            return jnp.full([n for i, n in enumerate(x.shape) if i not in axes], empty, x.dtype)
        for axis in sorted(axes, reverse=True):
            x = reduce_axis(x, axis)
        return x

    return form


def sum_from_zero(x: Array, axis: int) -> Array:
    """JAX starts a sum of several terms from 0, so that it is never -0."""
    return total(x, axis, plus_zero if x.shape[axis] > 1 else fence)


def _turned(bits: Array) -> Array:
    """Makes a float's bits sort as the float does, with -0 below 0. It is its own inverse."""
    return bits ^ ((bits >> (8 * bits.itemsize - 1)) & np.iinfo(bits.dtype).max)


def extreme(largest: bool) -> Form:
    """The extreme of integers is the same in whatever order a device takes them."""

    def reduce_axis(x: Array, axis: int) -> Array:
        limits = np.iinfo(integer_type(x.dtype))  # as a float's bits, both are NaN
        keys = jnp.where(x != x, limits.max if largest else limits.min, _turned(as_integers(x)))
        best = keys.max(axis) if largest else keys.min(axis)
        return lax.bitcast_convert_type(_turned(best), x.dtype)

    return reduction(reduce_axis, -np.inf if largest else np.inf)


def place_of_extreme(largest: bool) -> Form:
    find = lax.argmax if largest else lax.argmin
    return lambda x, *, axes, index_dtype: find(order_key(x, largest), axes[0], index_dtype)


def cumulative(combine: Binary) -> Form:
    def form(x: Array, *, axis: int, reverse: bool) -> Array:
        if reverse:
            return jnp.flip(running(combine, jnp.flip(x, axis), axis), axis)
        return running(combine, x, axis)

    return form


def cumsum(x: Array, *, axis: int, reverse: bool) -> Array:
    """These sums too start from 0."""
    sums = cumulative(add)(x, axis=axis, reverse=reverse)
    return plus_zero(sums) if x.shape[axis] > 1 else sums


def cumlogsumexp(x: Array, *, axis: int, reverse: bool) -> Array:
    """A plain formula, for the rewrite."""
    return cumulative(jnp.logaddexp)(plus_zero(x), axis=axis, reverse=reverse)
