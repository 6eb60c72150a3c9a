"""Correctly rounded float32 division and square root, for devices whose own are approximate.

The device's result serves only as a guess. The guess's remainder is computed in wrapping 32-bit
integers, which is exact if the guess is within 8 units in the last place. The remainder then
corrects the guess to the right bits.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_HIDDEN_BIT = 1 << 23


def _unpack(x: Array) -> tuple[Array, Array, Array]:
    """The 24-bit mantissa, the biased exponent, and whether x is finite, normal and not zero."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits >> 23) & 0xFF
    return (bits & (_HIDDEN_BIT - 1)) | _HIDDEN_BIT, exponent, (exponent > 0) & (exponent < 0xFF)


def _pack(floor_of_twice: Array, exponent: Array) -> Array:
    """Rounds a mantissa that has one extra bit, and joins it with a biased exponent."""
    # A quotient or root is never half-way between two floats, so there are no ties to break.
    mantissa = (floor_of_twice + 1) >> 1
    bits = jnp.where(exponent > 0xFE, 0xFF << 23, ((exponent - 1) << 23) + mantissa)
    return lax.bitcast_convert_type(jnp.where(exponent < 1, 0, bits), jnp.float32)


def divide(a: Array, b: Array, guess: Callable[[Array, Array], Array] = lax.div) -> Array:
    top, top_exponent, top_ordinary = _unpack(a)
    bottom, bottom_exponent, bottom_ordinary = _unpack(b)
    smaller = (top < bottom).astype(jnp.int32)
    top <<= smaller
    quotient = (guess(top.astype(a.dtype), bottom.astype(a.dtype)) * 2.0**24).astype(jnp.int32)
    quotient += ((top << 24) - quotient * bottom) // bottom
    magnitude = _pack(quotient, top_exponent - bottom_exponent - smaller + 127)
    signed = jnp.where((a < 0) != (b < 0), -magnitude, magnitude)
    # With a zero, an infinity or a NaN on either side, signs alone decide the quotient.
    inverse = jnp.where(b == 0, jnp.inf, jnp.where(abs(b) == jnp.inf, 0, jnp.sign(b)))
    special = jnp.where(top_ordinary, jnp.sign(a), a) * jnp.copysign(inverse, b)
    return jnp.where(top_ordinary & bottom_ordinary, signed, special)


def sqrt(x: Array, guess: Callable[[Array], Array] = lax.sqrt) -> Array:
    mantissa, exponent, ordinary = _unpack(x)
    mantissa <<= 1 - (exponent & 1)
    root = (guess(mantissa.astype(x.dtype) * 2.0**-23) * 2.0**24).astype(jnp.int32)
    # Newton's step lands on the integer root or one above it. The second line corrects the latter.
    root += ((mantissa << 25) - root * root) // (2 * root)
    root -= ((mantissa << 25) - root * root < 0).astype(jnp.int32)
    special = jnp.where(x < 0, jnp.nan, x)
    return jnp.where(ordinary & (x > 0), _pack(root, (exponent + 127) >> 1), special)
