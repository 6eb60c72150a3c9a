"""Sums, products and extremes along axes, and their cumulative forms."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.numerics.arithmetic import Binary, from_order_key, order_key, running

Form = Callable[..., Array]


def reduction(reduce_axis: Callable[[Array, int], Array], empty: float) -> Form:
    def form(x: Array, *, axes: Sequence[int], **_: object) -> Array:
        if x.size == 0:
            return jnp.full([n for i, n in enumerate(x.shape) if i not in axes], empty, x.dtype)
        for axis in sorted(axes, reverse=True):
            x = reduce_axis(x, axis)
        return x

    return form


def extreme(largest: bool) -> Form:
    def reduce_axis(x: Array, axis: int) -> Array:
        keys = order_key(x, nan_is_largest=largest)
        return from_order_key(keys.max(axis) if largest else keys.min(axis), x.dtype)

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
