"""sinh, cosh and the inverse hyperbolic functions, from our exp and log."""

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.arithmetic import add, div, sqrt, sub
from jaxde.numerics.forms.exponential import exp, expm1, log1p
from jaxde.numerics.forms.series import LN2
from jaxde.numerics.hints import already_portable, fence

_NEAR_OVERFLOW = 80  # exp(x) overflows before exp(x) / 2 does, so beyond this it is made in halves
_HUGE = 1e18  # beyond this, 1 is nothing beside x, and x^2 may overflow


@already_portable
def sinh(x: Array) -> Array:
    is_large = abs(x) > _NEAR_OVERFLOW
    e = expm1(jnp.where(is_large, fence(abs(x) * 0.5), abs(x)))
    half = fence(e * 0.5)
    value = jnp.where(is_large, half * e, e - fence(half * div(e, add(e, 1))))
    return fence(jnp.copysign(value, x))


@already_portable
def cosh(x: Array) -> Array:
    is_large = abs(x) > _NEAR_OVERFLOW
    e = exp(jnp.where(is_large, fence(abs(x) * 0.5), abs(x)))
    half = fence(e * 0.5)
    return fence(jnp.where(is_large, half * e, half + div(0.5, e)))


def _log1p_or_twice(size: Array, excess: Array) -> Array:
    """log(1 + excess), which for a huge `size` is log(2 size)."""
    is_huge = size > _HUGE
    value = log1p(jnp.where(is_huge, size, excess))
    return fence(jnp.where(is_huge, value + float(LN2), value))


@already_portable
def arcsinh(x: Array) -> Array:
    size, square = abs(x), fence(x * x)
    excess = add(size, div(square, add(1, sqrt(add(1, square)))))
    return jnp.copysign(_log1p_or_twice(size, excess), x)


@already_portable
def arccosh(x: Array) -> Array:
    t = sub(x, 1)
    return jnp.where(x < 1, jnp.nan, _log1p_or_twice(x, add(t, sqrt(fence(t * add(t, 2))))))


@already_portable
def arctanh(x: Array) -> Array:
    size = abs(x)
    value = fence(log1p(div(fence(size * 2), sub(1, size))) * 0.5)
    return jnp.where(size > 1, jnp.nan, jnp.copysign(value, x))
