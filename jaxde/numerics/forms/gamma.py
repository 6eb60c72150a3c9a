"""The logarithm of the gamma function, and its first two derivatives.

Each has three ranges. From -1/2 to 7.5, the recurrence Γ(x + 1) = x Γ(x) leads to a polynomial
about 2. Above that there is Stirling's series. Below, the reflection formula leads to those two.
"""

import functools
from fractions import Fraction

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.arithmetic import add, div, mul, sub
from jaxde.numerics.forms.exponential import log
from jaxde.numerics.forms.series import LN2, PI, coefficients, exact_arctan, polynomial
from jaxde.numerics.forms.trigonometric import sin_and_cos_of_pi
from jaxde.numerics.hints import already_portable, fence

_STIRLING = 7.5
_LOG_PI = LN2 + 2 * exact_arctan((PI - 2) / (PI + 2), sign=1)


def _series(name: str, x: Array) -> Array:
    return polynomial(coefficients(name, x.dtype), x)


def _whole_and_fraction(x: Array) -> tuple[Array, Array]:
    whole = jnp.round(x)
    return whole, sub(x, whole)


def _steps(x: Array) -> list[tuple[Array, Array]]:
    """The factors of the recurrence between x and 2 + its fraction, and whether each is needed.

    They multiply Γ if x is above 2.5, and else divide it.
    """
    whole, fraction = _whole_and_fraction(x)
    is_below = whole < 2
    steps = [
        (jnp.where(is_below, x, add(fraction, 2)), whole != 2),
        (add(fraction, jnp.where(is_below, 1, 3)), (whole < 1) | (whole > 3)),
    ]
    return steps + [(add(fraction, k), whole > k) for k in range(4, int(_STIRLING))]


def _is_pole(x: Array) -> Array:
    return (x <= 0) & (x == jnp.round(x))


@already_portable
def lgamma(x: Array) -> Array:
    is_reflected = x < -0.5
    y = jnp.where(is_reflected, -x, x)
    is_large, fraction = y >= _STIRLING, _whole_and_fraction(y)[1]
    factors = (jnp.where(is_needed, factor, 1) for factor, is_needed in _steps(y))
    product = functools.reduce(lambda a, b: fence(a * b), factors)
    logarithm = log(jnp.where(is_large, y, abs(product)))
    small = fence(fraction * _series("lgamma", fraction))
    small = small + jnp.where(y < 1.5, -logarithm, logarithm)
    inverse = div(1, y)
    tail = fence(inverse * _series("large lgamma", fence(inverse * inverse)))
    tail = add(tail, float((LN2 + _LOG_PI) / 2 - Fraction(1, 2)))
    value = fence(jnp.where(is_large, fence(sub(y, 0.5) * sub(logarithm, 1)) + tail, small))
    sine = sin_and_cos_of_pi(fraction)[0]
    reflected = -log(fence(fence(abs(sine) * float(1 / PI)) * y)) - value
    value = jnp.where(is_reflected, reflected, value)
    return fence(jnp.where(_is_pole(x) | (x == jnp.inf), jnp.inf, value))


def _inverse_powers(y: Array, power: int) -> Array:
    """The sum of 1 / factor^power over the recurrence's factors, from the smallest term up."""
    terms = []
    for factor, is_needed in reversed(_steps(y)):
        inverse = div(1, factor)
        terms.append(jnp.where(is_needed, inverse if power == 1 else mul(inverse, inverse), 0))
    return functools.reduce(add, terms)


@already_portable
def digamma(x: Array) -> Array:
    is_reflected = x < -0.5
    y = jnp.where(is_reflected, sub(1, x), x)
    steps = _inverse_powers(y, 1)
    small = _series("digamma", _whole_and_fraction(y)[1]) + jnp.where(y < 1.5, -steps, steps)
    inverse = div(1, y)
    tail = add(0.5, fence(inverse * _series("large digamma", fence(inverse * inverse))))
    value = fence(jnp.where(y >= _STIRLING, log(y) - fence(inverse * tail), small))
    sine, cosine = sin_and_cos_of_pi(_whole_and_fraction(x)[1])
    value = jnp.where(is_reflected, value - div(fence(cosine * float(PI)), sine), value)
    return fence(jnp.where(_is_pole(x), jnp.nan, value))


@already_portable
def trigamma(x: Array) -> Array:
    is_reflected = x < -0.5
    y = jnp.where(is_reflected, sub(1, x), x)
    # Stirling's series serves from 7.5 down to 2.5 as well. The polynomial's steps would cancel.
    whole, fraction = _whole_and_fraction(y)
    near = _series("trigamma", fraction) + jnp.where(whole < 2, _inverse_powers(y, 2), 0)
    inverse = div(1, jnp.where(y >= _STIRLING, y, add(fraction, 8)))
    tail = add(0.5, fence(inverse * _series("large trigamma", fence(inverse * inverse))))
    far = add(inverse, fence(fence(inverse * inverse) * tail))
    for k in range(7, 2, -1):
        factor = add(fraction, k)
        far = add(far, jnp.where((whole <= k) & (y < _STIRLING), div(1, fence(factor * factor)), 0))
    value = fence(jnp.where(whole > 2, far, near))
    ratio = div(float(PI), sin_and_cos_of_pi(_whole_and_fraction(x)[1])[0])
    value = jnp.where(is_reflected, fence(ratio * ratio) - value, value)
    return fence(jnp.where(_is_pole(x), jnp.inf, value))
