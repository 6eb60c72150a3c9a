"""sin, cos, tan and their inverses, from fenced additions and multiplications alone."""

from fractions import Fraction

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.arithmetic import add, div, sqrt, sub
from jaxde.numerics.forms.series import PI, coefficients, exact_arctan, horner, split
from jaxde.numerics.hints import already_portable, fence


def _reduce(x: Array) -> tuple[Array, Array]:
    """r and a quadrant q in -2..2 with x = r + q pi/2, modulo 2 pi.

    The error in r never exceeds the spacing of x itself, so huge angles need no slow path.
    """
    half_width = (int(jnp.finfo(x.dtype).nmant) + 1) // 2
    k = jnp.round(x * float(2 / PI))
    r = fence(x)
    for part in split(PI / 2, x.dtype, half_width, half_width):
        r = r - fence(k * part)
    # For a huge angle r can be far off. Clipping it keeps the sine and cosine within [-1, 1].
    r = jnp.where(r > 1.5, 1.5, jnp.where(r < -1.5, -1.5, r))
    return r, k - 4 * jnp.round(k * 0.25)


def _sin_or_cos(r: Array, is_sin: Array | bool) -> Array:
    """sin(r) where `is_sin`, and cos(r) elsewhere.

    Selecting the coefficients of one polynomial costs half as much as evaluating both polynomials.
    """
    pairs = zip(coefficients("sin", r.dtype), coefficients("cos", r.dtype), strict=True)
    *lower, second, top = (jnp.where(is_sin, abs(a), abs(b)) for a, b in pairs)
    z, lead = r * r, jnp.where(is_sin, r, 1)
    # The series alternates, so it is summed by magnitudes and every product is positive. `abs` can
    # then keep a product from being fused, at half the cost of a `fence`.
    magnitude = second - fence(top * z)
    for coefficient in reversed(lower):
        magnitude = coefficient - abs(magnitude * z)
    return lead - fence(lead * z * magnitude)


def sin_and_cos_of_pi(fraction: Array) -> tuple[Array, Array]:
    """sin and cos of pi times a number within ±1/2. Both keep their precision near their zeros."""
    is_near = abs(fraction) <= 0.25
    r = fence(jnp.where(is_near, abs(fraction), sub(0.5, abs(fraction))) * float(PI))
    return fence(jnp.copysign(_sin_or_cos(r, is_near), fraction)), fence(_sin_or_cos(r, ~is_near))


@already_portable
def sin(x: Array) -> Array:
    r, quadrant = _reduce(x)
    value = _sin_or_cos(r, abs(quadrant) != 1)
    return fence(jnp.where(x == 0, x, jnp.where((quadrant < 0) | (quadrant > 1), -value, value)))


@already_portable
def cos(x: Array) -> Array:
    r, quadrant = _reduce(x)
    value = _sin_or_cos(r, abs(quadrant) == 1)
    return fence(jnp.where((quadrant > 0) | (quadrant < -1), -value, value))


@already_portable
def tan(x: Array) -> Array:
    r, quadrant = _reduce(x)
    sine, cosine, odd = _sin_or_cos(r, True), _sin_or_cos(r, False), abs(quadrant) == 1
    ratio = div(jnp.where(odd, -cosine, sine), fence(jnp.where(odd, sine, cosine)))
    return fence(jnp.where(x == 0, x, ratio))


@already_portable
def arctan2(y: Array, x: Array) -> Array:
    y, x = jnp.broadcast_arrays(y, x)
    steep, backward = abs(y) > abs(x), jnp.signbit(x)
    near, far = jnp.where(steep, abs(x), abs(y)), jnp.where(steep, abs(y), abs(x))
    slope = jnp.where(near == 0, 0, jnp.where(near == far, 1, div(near, far)))

    # arctan(slope) = arctan(centre) + arctan(s), about the centre 0, 1/2 or 1.
    ranges = [slope < 7 / 16, slope < 11 / 16]
    centre = jnp.select(ranges, [jnp.zeros_like(x), jnp.full_like(x, 0.5)], 1)
    s = div(sub(slope, centre), add(1, fence(slope * centre)))
    s = jnp.where(steep != backward, -s, s)
    z = fence(s * s)
    rest = fence(fence(s * z) * horner(coefficients("arctan", x.dtype), z))

    def offset(part: int) -> Array:
        """The head or the tail of the centre's angle, turned into the right octant."""

        def octant(start: Fraction, sign: int) -> Array:
            angles = [start + sign * a for a in (0, exact_arctan(Fraction(1, 2)), PI / 4)]
            width = int(jnp.finfo(x.dtype).nmant) + 1
            first, second, third = (split(a, x.dtype, width)[part] for a in angles)
            return jnp.where(ranges[0], first, jnp.where(ranges[1], second, third))

        upright = jnp.where(backward, octant(PI / 2, 1), octant(PI / 2, -1))
        level = jnp.where(backward, octant(PI, -1), octant(Fraction(0), 1))
        return jnp.where(steep, upright, level)

    angle = offset(0) + add(s, add(rest, offset(1)))
    return jnp.where((x != x) | (y != y), jnp.nan, jnp.copysign(angle, y))


def _other_leg(x: Array) -> Array:
    """sqrt(1 - x^2), without cancellation near ±1."""
    return sqrt(fence(sub(1, x) * add(1, x)))


@already_portable
def arcsin(x: Array) -> Array:
    return arctan2(x, _other_leg(x))


@already_portable
def arccos(x: Array) -> Array:
    return arctan2(_other_leg(x), x)
