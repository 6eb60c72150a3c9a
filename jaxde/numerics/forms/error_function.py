"""The error function, its complement and its inverse."""

import functools
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.arithmetic import add, div, sqrt, sub
from jaxde.numerics.forms.exponential import exp_of_sum, halves, log
from jaxde.numerics.forms.interpolation import interpolate
from jaxde.numerics.forms.series import ROOT_PI, coefficients, polynomial
from jaxde.numerics.hints import already_portable, fence, split_loop

_SMALL, _VANISHING = 0.5, 28  # erf's own series serves up to the first; erfc is 0 from the second
_PIVOT = 4  # erfc's variable is (x - 4) / (x + 4)
_CENTRAL, _TAIL_CENTRE = 7.5625, 4.25  # of erf_inv's variable w, and of its root


def _root_pi() -> Decimal:
    return Decimal(ROOT_PI.numerator) / ROOT_PI.denominator


def _scaled_erfc(x: Decimal) -> Decimal:
    """exp(x^2) erfc(x) for x >= 0, by a series or by Laplace's continued fraction."""
    if x > 3:
        fraction = functools.reduce(lambda rest, k: x + k / (2 * rest), range(120, 0, -1), x)
        return 1 / (_root_pi() * fraction)
    term = total = x
    for k in range(3, 160, 2):
        term *= 2 * x * x / k
        total += term
    return (x * x).exp() - 2 * total / _root_pi()


def _inverse_over_x(w: Decimal) -> Decimal:
    """erf_inv(x) / x, where w = -log(1 - x^2)."""
    x = (1 - (-w).exp()).sqrt()
    target, y = (1 - x).ln(), w.sqrt() * Decimal("0.92")
    for _ in range(6):  # Newton's method on log erfc
        scaled = _scaled_erfc(y)
        y += (scaled.ln() - y * y - target) * scaled * _root_pi() / 2
    return y / x


@functools.cache
def _erfc_terms(dtype: np.dtype) -> list[np.floating]:
    """P, where (1 + 2 x) exp(x^2) erfc(x) = 1 + P(t). See Shepherd and Laframboise (1981)."""

    def excess(t: Decimal) -> Decimal:
        x = _PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * _scaled_erfc(x) - 1

    return list(map(dtype.type, interpolate(excess, "-0.78", "0.75", 11 if dtype == "f4" else 20)))


@functools.cache
def _inverse_terms(dtype: np.dtype) -> list[tuple[np.floating, np.floating]]:
    """Pairs of coefficients: for the centre in w, and for the tail in its root (Giles 2011)."""
    count, end = (11, "-0.25") if dtype == np.float32 else (27, "1.76")
    central = interpolate(lambda v: _inverse_over_x(v + 2), "-2", "5.57", count)
    tail = interpolate(
        lambda v: _inverse_over_x((v + Decimal(_TAIL_CENTRE)) ** 2), "-1.5", end, count
    )
    return [(dtype.type(a), dtype.type(b)) for a, b in zip(central, tail, strict=True)]


def _small_erf(x: Array) -> Array:
    return fence(x * polynomial(coefficients("erf", x.dtype), fence(x * x)))


def _large_erfc(x: Array) -> Array:
    x = jnp.where(x > _VANISHING, _VANISHING, x)
    # exp would magnify the rounding error of x^2, so that error is passed on as well.
    square, (head, tail) = fence(x * x), halves(x)
    error = sub(fence(head * head), square) + fence(tail * add(x, head))
    excess = polynomial(_erfc_terms(x.dtype), div(sub(x, _PIVOT), add(x, _PIVOT)))
    gauss = exp_of_sum(-square, -error)
    return div(add(gauss, fence(gauss * split_loop(excess))), add(1, fence(2 * x)))


@already_portable
def erf(x: Array) -> Array:
    large = jnp.copysign(sub(1, _large_erfc(abs(x))), x)
    return fence(jnp.where(abs(x) < _SMALL, _small_erf(x), large))


@already_portable
def erfc(x: Array) -> Array:
    large = _large_erfc(abs(x))
    return fence(jnp.where(abs(x) < _SMALL, 1 - _small_erf(x), jnp.where(x < 0, 2 - large, large)))


@already_portable
def erf_inv(x: Array) -> Array:
    w = -log(fence(sub(1, x) * add(1, x)))
    is_central = w < _CENTRAL
    terms = [jnp.where(is_central, a, b) for a, b in _inverse_terms(x.dtype)]
    v = split_loop(fence(jnp.where(is_central, w - 2, sqrt(w) - _TAIL_CENTRE)))
    return fence(x * jnp.where(abs(x) == 1, jnp.inf, polynomial(terms, v)))
