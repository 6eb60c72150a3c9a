"""x**y, with small whole exponents multiplied out."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.numerics.arithmetic import div, integer_power, mul
from jaxde.numerics.forms import exponential

_SMALL_BITS = 3  # whole exponents of up to this many bits are small


def power(x: Array, y: ArrayLike) -> Array:
    """A literal and a traced exponent give the same bits, and x**2.0 is x**2."""
    x = jnp.asarray(x)
    if isinstance(y, np.ndarray) and y.ndim == 0:
        if abs(y) < 2**_SMALL_BITS and y == int(y):
            return integer_power(x, int(y))
        return exponential.power(x, jnp.asarray(y, x.dtype))
    y = jnp.asarray(y, x.dtype)
    is_small = (abs(y) < 2**_SMALL_BITS) & (y == jnp.round(y))
    n, value = jnp.where(is_small, abs(y), 0).astype(jnp.int32), jnp.ones_like(x)
    for bit in reversed(range(_SMALL_BITS)):
        value = mul(mul(value, value), jnp.where(n >> bit & 1, x, 1))
    return jnp.where(is_small, jnp.where(y < 0, div(1, value), value), exponential.power(x, y))
