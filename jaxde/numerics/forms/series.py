"""Constants and polynomial coefficients, derived in exact rational arithmetic.

Nothing here comes from the host's maths library, whose last bits differ between machines.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxde.numerics.hints import fence


def exact_arctan(x: Fraction, sign: int = -1) -> Fraction:
    """arctan(x), or artanh(x) with `sign=1`, to 120 bits for |x| <= 1/2."""
    terms = (sign**k * x ** (2 * k + 1) * 2**128 // (2 * k + 1) for k in range(64))
    return Fraction(sum(terms), 2**128)


PI = 16 * exact_arctan(Fraction(1, 5)) - 4 * exact_arctan(Fraction(1, 239))
LN2 = 2 * exact_arctan(Fraction(1, 3), sign=1)
ROOT_PI = Fraction(math.isqrt(PI * 4**128 // 1), 2**128)


@functools.cache
def bernoulli(n: int) -> Fraction:
    earlier = sum((math.comb(n + 1, k) * bernoulli(k) for k in range(n)), Fraction(0))
    return -earlier / (n + 1) if n else Fraction(1)


@functools.cache
def _zeta_tail(s: int) -> Fraction:
    """zeta(s) - 1 to 100 bits, by Euler and Maclaurin's formula. For s = 1 it is gamma - 1."""
    n = 32
    terms = [Fraction(1, k**s) for k in range(2, n)] + [Fraction(1, 2 * n**s)]
    terms.append(Fraction(n, (s - 1) * n**s) if s > 1 else -5 * LN2)
    for k in range(2, 32, 2):
        terms.append(bernoulli(k) * math.comb(s + k - 2, k - 1) / (k * n ** (s + k - 1)))
    return Fraction(sum(term * 2**160 // 1 for term in terms), 2**160)


def split(value: Fraction, dtype: DTypeLike, *bits: int) -> list[np.floating]:
    """`value` as a sum of floats: a leading part of each length in `bits`, and then the rest.

    A part with few bits can be multiplied by a small integer without rounding.
    """
    parts = []
    for length in bits:
        unit = Fraction(2) ** (math.frexp(value)[1] - length)
        parts.append(round(value / unit) * unit)
        value -= parts[-1]
    return [np.dtype(dtype).type(float(part)) for part in (*parts, value)]


def _economise(taylor: list[Fraction], low: Fraction, high: Fraction, terms: int) -> list[float]:
    """Lowers the degree by subtracting Chebyshev polynomials of [low, high]: nearly minimax."""
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    chebyshev: list[list[Any]] = [[Fraction(1)], [offset, slope]]
    while len(chebyshev) < len(taylor):
        before, last = chebyshev[-2:]
        columns = zip([*last, 0], [0, *last], [*before, 0, 0], strict=True)
        chebyshev.append([2 * (offset * a + slope * b) - c for a, b, c in columns])
    while len(taylor) > terms:
        top = chebyshev[len(taylor) - 1]
        taylor = [a - taylor[-1] / top[-1] * b for a, b in zip(taylor, top, strict=True)][:-1]
    return [float(coefficient) for coefficient in taylor]


# name: (k-th Taylor coefficient, interval, terms in float32, terms in float64)
_SERIES: dict[str, tuple[Callable[[int], Fraction], str, str, int, int]] = {
    # exp(r) = 1 + r + r^2 P(r)
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), "-0.35", "0.35", 6, 11),
    # 2 artanh(s) = 2 s + s z P(z), with z = s^2 here and below
    "artanh": (lambda k: Fraction(2, 2 * k + 3), "0", "0.0295", 4, 8),
    # sin(s) = s + s z P(z)
    "sin": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), "0", "0.62", 4, 7),
    # cos(s) = 1 + z P(z)
    "cos": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2)), "0", "0.62", 4, 7),
    # arctan(s) = s + s z P(z)
    "arctan": (lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), "0", "0.192", 6, 12),
    # erf(s) = s P(z)
    "erf": (
        lambda k: 2 / ROOT_PI * Fraction((-1) ** k, math.factorial(k) * (2 * k + 1)),
        *("0", "0.25", 5, 9),
    ),
    # lgamma(2 + r) = r P(r), and its first two derivatives are P(r)
    "lgamma": (lambda k: (-1) ** (k + 1) * _zeta_tail(k + 1) / (k + 1), "-0.5", "0.5", 8, 18),
    "digamma": (lambda k: (-1) ** (k + 1) * _zeta_tail(k + 1), "-0.5", "0.5", 9, 19),
    "trigamma": (lambda k: (-1) ** k * _zeta_tail(k + 2) * (k + 1), "-0.5", "0.5", 10, 21),
    # The tails of Stirling's series for those three, in z = 1 / x^2 for x above 7.5
    "large lgamma": (
        lambda k: bernoulli(2 * k + 2) / (2 * k + 2) / (2 * k + 1),
        "0",
        "0.018",
        2,
        6,
    ),
    "large digamma": (lambda k: bernoulli(2 * k + 2) / (2 * k + 2), "0", "0.018", 2, 6),
    "large trigamma": (lambda k: bernoulli(2 * k + 2), "0", "0.018", 3, 7),
}


@functools.cache
def coefficients(name: str, dtype: np.dtype) -> list[np.floating]:
    """The coefficients of the polynomial P in `_SERIES`, from the constant term up."""
    term, low, high, single, double = _SERIES[name]
    terms = single if dtype == np.float32 else double
    taylor = [term(k) for k in range(terms + 14)]
    return [dtype.type(c) for c in _economise(taylor, Fraction(low), Fraction(high), terms)]


def horner(polynomial: Sequence[np.floating], x: Array) -> Array:
    """Evaluates a polynomial by Horner's rule, in one chain for even terms and one for odd terms.

    A processor can run the two chains side by side. The coefficients of a chain must all have the
    same sign. `abs` can then keep each product from being fused, at half the cost of a `fence`.
    """
    square = fence(x * x)

    def chain(terms: Sequence[Any]) -> Array:
        value = functools.reduce(lambda v, term: abs(v * square) + term, map(abs, terms[::-1]))
        return value if terms[0] > 0 else -value

    return fence(chain(polynomial[::2])) + fence(x * chain(polynomial[1::2]))


def polynomial(terms: Sequence[ArrayLike], x: Array) -> Array:
    """Like `horner`, for coefficients of any sign. They may also differ by element."""

    def chain(terms: Sequence[Any], x: Array) -> Array:
        return functools.reduce(lambda value, term: fence(value * x) + term, terms[::-1])

    if len(terms) < 8:
        return fence(chain(terms, x))
    # Only the small terms are split in two chains, whose sum can cancel.
    square = fence(x * x)
    rest = fence(chain(terms[2::2], square)) + fence(x * chain(terms[3::2], square))
    return fence(chain([*terms[:2], rest], x))


def roots_of_unity(n: int) -> np.ndarray:
    """exp(-2 pi i k / n) for each k below n, with both parts correctly rounded."""
    one, angle = 2**160, 2 * PI * 2**160 // n
    terms = [one]
    while terms[-1]:
        terms.append(terms[-1] * angle // (one * len(terms)))
    cos, sin = (sum(terms[k::4]) - sum(terms[k + 2 :: 4]) for k in (0, 1))
    real, imaginary, roots = one, 0, []
    for _ in range(n):
        # Rounding to 90 bits makes the zeros exact.
        roots.append(complex(*(((part + 2**69) >> 70) / 2**90 for part in (real, imaginary))))
        real, imaginary = (
            (real * cos + imaginary * sin) >> 160,
            (imaginary * cos - real * sin) >> 160,
        )
    return np.array(roots)
