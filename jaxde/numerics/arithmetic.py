"""Arithmetic that rounds once per operation, and reductions in one fixed order."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxde.numerics import rounding
from jaxde.numerics.hints import (
    Unary,
    already_portable,
    fence,
    flush,
    materialize,
    one_nan,
    split_loop,
    underflow,
    unshared,
)

Binary = Callable[[Array, Array], Array]

LONGEST_CHAIN = 32  # the most terms that are combined from left to right


def add(a: ArrayLike, b: ArrayLike) -> Array:
    return fence(jnp.add(a, b))  # XLA would regroup (x + constant) + constant


def sub(a: ArrayLike, b: ArrayLike) -> Array:
    return fence(jnp.subtract(a, b))


def mul(a: ArrayLike, b: ArrayLike) -> Array:
    product = jnp.multiply(a, b)
    if a is b:  # a square has no sign to keep, and the select is a fence too
        return jnp.where(product <= jnp.finfo(product.dtype).tiny, 0, product)
    if _is_enlarging(a) or _is_enlarging(b):
        return fence(product)
    return underflow(product)


def _is_enlarging(factor: ArrayLike) -> bool:
    """Whether it is a constant whose product with a normal number cannot underflow."""
    return isinstance(factor, np.ndarray) and bool(np.all(abs(factor) > 1))


def div(a: ArrayLike, b: ArrayLike) -> Array:
    dtype = jnp.result_type(a, b)
    a, b = jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype))
    # The select changes no value. Under `vmap`, it gives b every batch axis that a has.
    b = unshared(jnp.where(a == a, b, b))
    if dtype == np.float32:
        return underflow(
            split_loop(lax.platform_dependent(a, b, cpu=lax.div, default=rounding.divide))
        )
    return underflow(split_loop(a / b))


def sqrt(x: Array) -> Array:
    if x.dtype == np.float32:
        return fence(split_loop(lax.platform_dependent(x, cpu=lax.sqrt, default=rounding.sqrt)))
    return fence(split_loop(lax.sqrt(x)))


def maximum(a: Array, b: Array) -> Array:
    """Used in place of `jnp.maximum`, which leaves the sign of max(0, -0) to the compiler."""
    a, b = _constant_last(a, b)
    return jnp.where(jnp.where(as_integers(b) < 0, a < b, a <= b) | (b != b), b, a)


def minimum(a: Array, b: Array) -> Array:
    a, b = _constant_last(a, b)
    return jnp.where(jnp.where(as_integers(b) < 0, a >= b, a > b) | (b != b), b, a)


def _constant_last(a: Array, b: Array) -> tuple[Array, Array]:
    """XLA then folds the tests of `b` away, and one comparison is left."""
    return (b, a) if isinstance(a, np.ndarray) else (a, b)


def plus_zero(x: Array) -> Array:
    """x + 0, which turns -0 into 0. XLA would drop that sum. The select is a fence too."""
    return jnp.where(x == 0, 0, x)


def integer_power(x: Array, n: int) -> Array:
    if n < 0:
        return div(1, integer_power(x, -n))
    if n < 2:
        return x if n else jnp.ones_like(x)
    half = integer_power(x, n // 2)
    return mul(mul(half, half), x) if n % 2 else mul(half, half)


def fold(combine: Binary, terms: Array, axis: int, last: Unary = fence) -> Array:
    """Reduces a non-empty axis in a fixed order.

    While the axis is long, its two halves are combined. The rest is combined from left to right.
    `last` is the fence on the result.
    """
    axis %= terms.ndim
    terms, leftovers = materialize(terms), []
    while (length := terms.shape[axis]) > LONGEST_CHAIN:
        half = length // 2
        if length % 2:
            leftovers.append(lax.index_in_dim(terms, length - 1, axis, keepdims=False))
        terms = combine(
            lax.slice_in_dim(terms, 0, half, axis=axis),
            lax.slice_in_dim(terms, half, 2 * half, axis=axis),
        )
    chain = [lax.index_in_dim(terms, j, axis, keepdims=False) for j in range(length)]
    return last(functools.reduce(combine, chain + leftovers))


def total(terms: Array, axis: int = -1, last: Unary = fence) -> Array:
    """The sum along a non-empty axis, in the order of `fold`."""
    # `fold` hides constants from the compiler, so these sums need no fence of their own.
    return fold(lambda a, b: flush(a + b), fence(terms), axis, last)


def running(combine: Binary, terms: Array, axis: int) -> Array:
    """Inclusive prefix reduction, by doubling strides."""
    length, stride = terms.shape[axis], 1
    while stride < length:
        done = lax.slice_in_dim(terms, 0, stride, axis=axis)
        earlier = lax.slice_in_dim(terms, 0, length - stride, axis=axis)
        later = lax.slice_in_dim(terms, stride, length, axis=axis)
        terms, stride = jnp.concatenate([done, combine(earlier, later)], axis), 2 * stride
    return terms


def integer_type(dtype: DTypeLike) -> np.dtype:
    return np.dtype(f"int{8 * np.dtype(dtype).itemsize}")


def as_integers(x: Array) -> Array:
    """The bits of floats. They are negative where the sign is set."""
    return lax.bitcast_convert_type(x, integer_type(x.dtype))


@functools.partial(already_portable, static=["nan_is_largest"])
def order_key(x: Array, nan_is_largest: bool = True) -> Array:
    """Integers that sort as the floats do, with -0 equal to 0.

    A minimum or maximum of these keys is the same in whatever order a device reduces them.
    """
    largest = np.iinfo(integer_type(x.dtype)).max
    magnitude = as_integers(x) & largest
    key = jnp.where(x > 0, magnitude, jnp.where(x < 0, -magnitude, 0))
    return jnp.where(x != x, largest if nan_is_largest else -largest, key)


@functools.partial(already_portable, static=["dtype"])
def from_order_key(key: Array, dtype: DTypeLike) -> Array:
    """The floats that `order_key` made these keys from. A zero comes back without its sign."""
    magnitude = lax.bitcast_convert_type(abs(key), dtype)
    return one_nan(jnp.where(key < 0, -magnitude, magnitude))
