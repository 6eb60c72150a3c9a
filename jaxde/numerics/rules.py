"""The table of covered primitives, and the portable form of each."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.typing import ArrayLike, DTypeLike

from jaxde.numerics import arithmetic, exponential, trigonometric
from jaxde.numerics.arithmetic import Binary, add, div, fold, mul, order_key, running, total
from jaxde.numerics.hints import HINTS, flush_bits, one_nan, underflow
from jaxde.numerics.matrices import product_p
from jaxde.numerics.words import words_p

# A rule takes a primitive's operands and, as keywords, its parameters.
Rule = Callable[..., Array | Sequence[Array]]

_SMALL_POWER_BITS = 3  # whole exponents of up to this many bits are multiplied out


def _plain(fun: Callable[..., Array]) -> Rule:
    """A rule that ignores the primitive's parameters."""
    return lambda *operands, **_: fun(*operands)


def _power(x: Array, y: ArrayLike) -> Array:
    """x**y. Small whole exponents, literal or traced, are multiplied out, so x**2.0 is x**2."""
    x = jnp.asarray(x)
    if isinstance(y, np.ndarray) and y.ndim == 0:
        if abs(y) < 2**_SMALL_POWER_BITS and y == int(y):
            return arithmetic.integer_power(x, int(y))
        return exponential.power(x, jnp.asarray(y, x.dtype))
    y = jnp.asarray(y, x.dtype)
    is_small = (abs(y) < 2**_SMALL_POWER_BITS) & (y == jnp.round(y))
    n, value = jnp.where(is_small, abs(y), 0).astype(jnp.int32), jnp.ones_like(x)
    for bit in reversed(range(_SMALL_POWER_BITS)):
        value = mul(mul(value, value), jnp.where(n >> bit & 1, x, 1))
    return jnp.where(is_small, jnp.where(y < 0, div(1, value), value), exponential.power(x, y))


def _one_minus_square(x: Array) -> Array:
    """Newer JAX has this primitive in tanh's derivative. These steps give older JAX's bits."""
    rest = arithmetic.sub(1, x)
    return add(rest, mul(rest, x))


def _reduction(reduce_axis: Callable[[Array, int], Array], empty: float) -> Callable[..., Array]:
    def rule(x: Array, *, axes: Sequence[int], **_: object) -> Array:
        if x.size == 0:
            return jnp.full([n for i, n in enumerate(x.shape) if i not in axes], empty, x.dtype)
        for axis in sorted(axes, reverse=True):
            x = reduce_axis(x, axis)
        return x

    return rule


def _extreme(largest: bool) -> Rule:
    def reduce_axis(x: Array, axis: int) -> Array:
        keys = order_key(x, nan_is_largest=largest)
        return arithmetic.from_order_key(keys.max(axis) if largest else keys.min(axis), x.dtype)

    return _reduction(reduce_axis, -np.inf if largest else np.inf)


def _place_of_extreme(largest: bool) -> Rule:
    find = lax.argmax if largest else lax.argmin
    return lambda x, *, axes, index_dtype: find(order_key(x, largest), axes[0], index_dtype)


def _cumulative(combine: Binary) -> Rule:
    def rule(x: Array, *, axis: int, reverse: bool) -> Array:
        if reverse:
            return jnp.flip(running(combine, jnp.flip(x, axis), axis), axis)
        return running(combine, x, axis)

    return rule


def _dot(
    a: Array,
    b: Array,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    preferred_element_type: DTypeLike | None,
    **_: object,
) -> Array:
    def arrange(x: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in (batch, summed, free)]
        x = jnp.asarray(x, preferred_element_type or jnp.result_type(a, b))
        return x.transpose(*batch, *summed, *free).reshape(sizes), [x.shape[i] for i in free]

    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    left, rows = arrange(a, a_summed, a_batch)
    right, columns = arrange(b, b_summed, b_batch)
    products = mul(left[:, :, :, None], right[:, :, None, :])
    shape = [*(a.shape[axis] for axis in a_batch), *rows, *columns]
    return _reduction(total, 0)(products, axes=[1]).reshape(shape)


def _scatter(combine: Binary) -> Rule:
    """Applies updates one by one. A device could apply those with the same index in any order."""

    def rule(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
        numbers = params["dimension_numbers"]
        window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        places = lax.gather(
            jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape),
            indices,
            lax.GatherDimensionNumbers(
                numbers.update_window_dims,
                numbers.inserted_window_dims,
                numbers.scatter_dims_to_operand_dims,
                numbers.operand_batching_dims,
                numbers.scatter_indices_batching_dims,
            ),
            [1 if axis in single else next(window) for axis in range(x.ndim)],
            mode="clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill",
            fill_value=x.size,
        ).ravel()

        def update(flat: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            place, value = pair
            return flat.at[place].set(combine(flat[place], value), mode="drop"), None

        pairs = (places, jnp.ravel(updates))
        if params["unique_indices"] or math.prod(indices.shape[:-1]) == 1:
            return update(jnp.ravel(x), pairs)[0].reshape(x.shape)
        return lax.scan(update, jnp.ravel(x), pairs)[0].reshape(x.shape)

    return rule


def _convert(x: Array, *, new_dtype: DTypeLike, **_: object) -> Array:
    converted = lax.convert_element_type(x, new_dtype)
    narrows = x.dtype == np.float64 and new_dtype == np.float32
    # Without a fence, XLA may drop a conversion to float32 and back, and the rounding with it.
    return underflow(converted) if narrows else converted


def _bitcast(x: Array, *, new_dtype: DTypeLike, **_: object) -> Array:
    """A bitcast, with the floats on either side cleaned.

    A float's bits would reveal the sign of a NaN, which differs between processors. In the other
    direction, arbitrary bits can make a subnormal.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = one_nan(flush_bits(x))
    cast = lax.bitcast_convert_type(x, new_dtype)
    return flush_bits(cast) if jnp.issubdtype(new_dtype, jnp.floating) else cast


def _in_total_order(primitive: Primitive) -> Rule:
    """For primitives that rank a NaN by its sign."""
    return lambda *operands, **params: primitive.bind(*map(one_nan, operands), **params)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    return list(lax.sort(operands, dimension, is_stable=True, num_keys=num_keys))


_EXACT = """
    abs and broadcast_in_dim ceil clz concatenate copy device_put dynamic_slice dynamic_update_slice
    eq floor gather ge gt iota is_finite le lt name ne neg not optimization_barrier or pad
    platform_index population_count reduce_and reduce_or reduce_precision reduce_xor reshape reshard
    rev round select_n sharding_constraint shift_left shift_right_arithmetic shift_right_logical
    sign slice split squeeze stack stop_gradient tile transpose unstack xor
"""

RULES: dict[str, Rule | None] = {
    # None marks a primitive that is exact as it is. The rules apply only to floats, since every
    # primitive in this table is exact on integers.
    **dict.fromkeys([*_EXACT.split(), *HINTS, words_p.name, product_p.name]),
    "add": _plain(add),
    "add_any": _plain(add),
    "sub": _plain(arithmetic.sub),
    "mul": _plain(mul),
    "div": _plain(div),
    "rem": _plain(lambda a, b: flush_bits(lax.rem(a, b))),
    "max": _plain(arithmetic.maximum),
    "min": _plain(arithmetic.minimum),
    "clamp": _plain(lambda low, x, high: arithmetic.minimum(arithmetic.maximum(x, low), high)),
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    **{p.name: _in_total_order(p) for p in (lax.eq_to_p, lax.le_to_p, lax.lt_to_p, lax.top_k_p)},
    "square": _plain(lambda x: mul(x, x)),
    "one_minus_square": _plain(_one_minus_square),
    "integer_pow": lambda x, *, y: arithmetic.integer_power(jnp.asarray(x), y),
    "pow": _plain(_power),
    "sqrt": _plain(arithmetic.sqrt),
    "rsqrt": _plain(lambda x: div(1, arithmetic.sqrt(x))),
    "exp": _plain(exponential.exp),
    "exp2": _plain(lambda x: exponential.power(jnp.full_like(x, 2), x)),
    "expm1": _plain(exponential.expm1),
    "log": _plain(exponential.log),
    "log1p": _plain(exponential.log1p),
    "tanh": _plain(exponential.tanh),
    "logistic": _plain(exponential.logistic),
    "sin": _plain(trigonometric.sin),
    "cos": _plain(trigonometric.cos),
    "tan": _plain(trigonometric.tan),
    "atan": _plain(lambda x: trigonometric.arctan2(x, jnp.ones_like(x))),
    "atan2": _plain(trigonometric.arctan2),
    "reduce_sum": _reduction(total, 0),
    "reduce_prod": _reduction(functools.partial(fold, mul), 1),
    "reduce_max": _extreme(largest=True),
    "reduce_min": _extreme(largest=False),
    "argmax": _place_of_extreme(largest=True),
    "argmin": _place_of_extreme(largest=False),
    "cumsum": _cumulative(add),
    "cumprod": _cumulative(mul),
    "cummax": _cumulative(arithmetic.maximum),
    "cummin": _cumulative(arithmetic.minimum),
    "dot_general": _dot,
    "sort": _sort,
    "scatter": _scatter(lambda _, new: new),
    "scatter-add": _scatter(add),
    "scatter-sub": _scatter(arithmetic.sub),
    "scatter-mul": _scatter(mul),
    "scatter-max": _scatter(arithmetic.maximum),
    "scatter-min": _scatter(arithmetic.minimum),
}
