"""exp, log and their relatives, from fenced additions and multiplications alone."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde.numerics.arithmetic import add, as_integers, div, integer_type, sub
from jaxde.numerics.forms.series import LN2, coefficients, horner, split
from jaxde.numerics.hints import already_portable, fence, split_loop, underflow


def _ln2(dtype: DTypeLike) -> list[np.floating]:
    """ln 2 as high + low. `high` is short, so its product with an exponent is exact."""
    return split(LN2, dtype, int(jnp.finfo(dtype).nmant) - 10)


def _times_power_of_two(x: Array, k: Array) -> Array:
    width = int(jnp.finfo(x.dtype).nmant)
    shift = as_integers(k + 1.5 * 2.0**width) << width  # the sum has k in its lowest bits
    return lax.bitcast_convert_type(as_integers(x) + shift, x.dtype)


def _reduce(x: Array, tail: Array | None = None) -> tuple[Array, Array]:
    """k and p with exp(x + tail) = 2^k (1 + p)."""
    high, low = _ln2(x.dtype)
    k = jnp.round(x * float(1 / LN2))
    correction = fence(k * low) if tail is None else fence(k * low) - tail
    # k * high is exact, so it needs no fence: fusing it into the subtraction changes nothing.
    r = split_loop(fence(x) - k * high - correction)
    return k, split_loop(r + fence(fence(r * r) * horner(coefficients("exp", x.dtype), r)))


def exp_of_sum(x: Array, tail: Array | None = None) -> Array:
    """exp(x + tail), for a tail as small as the rounding error of x."""
    info = jnp.finfo(x.dtype)
    k, p = _reduce(x, tail)
    mantissa = add(1, p)
    exponent = jnp.where(mantissa < 1, k - 1, k)
    value = jnp.where(exponent >= info.maxexp, jnp.inf, _times_power_of_two(mantissa, k))
    return jnp.where(x != x, jnp.nan, jnp.where(exponent < info.minexp, 0, value))


@already_portable
def exp(x: Array) -> Array:
    return exp_of_sum(x)


@already_portable
def expm1(x: Array) -> Array:
    k, p = _reduce(x)
    scale = _times_power_of_two(jnp.ones_like(x), k)
    near = fence(scale * p) + sub(scale, 1)
    far = jnp.where(x < 0, -1, _times_power_of_two(add(1, p), k))
    far = jnp.where(jnp.where(add(1, p) < 1, k - 1, k) >= jnp.finfo(x.dtype).maxexp, jnp.inf, far)
    return fence(jnp.where(x == 0, x, jnp.where(abs(x) > 40, far, near)))


def _two_sum(large: Array, small: Array) -> tuple[Array, Array]:
    """A sum and its rounding error."""
    rounded = add(large, small)
    return rounded, sub(large, rounded) + small


def _log_parts(x: Array) -> tuple[Array, Array]:
    """log(x) as head + tail, for finite x > 0."""
    width = jnp.finfo(x.dtype).nmant
    root_half = np.array(0.7071067811865476, x.dtype).view(integer_type(x.dtype))
    k = (as_integers(x) - root_half) >> width
    f = sub(lax.bitcast_convert_type(as_integers(x) - (k << width), x.dtype), 1)
    s = div(f, add(2, f))
    z, half_square = fence(s * s), fence(fence(f * f) * 0.5)
    rest = fence(s * (half_square + fence(z * horner(coefficients("artanh", x.dtype), z))))
    high, low = _ln2(x.dtype)
    exponent = k.astype(jnp.int32).astype(x.dtype)
    head, first_error = _two_sum(f, -half_square)
    head, second_error = _two_sum(fence(exponent * high), head)
    # If x is a constant, XLA folds every term except `rest`, and would regroup unfenced sums.
    return head, add(first_error + second_error, add(rest, fence(exponent * low)))


def _log_limits(x: Array, ordinary: Array) -> Array:
    """`ordinary` where x is finite and positive, and the special values of log elsewhere."""
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return fence(jnp.where((x > 0) & (x < jnp.inf), ordinary, special))


@already_portable
def log(x: Array) -> Array:
    head, tail = _log_parts(x)
    return _log_limits(x, head + tail)


@already_portable
def log1p(x: Array) -> Array:
    u = add(1, x)
    head, tail = _log_parts(u)
    return jnp.where(u == 1, x, _log_limits(u, head + add(tail, div(sub(x, sub(u, 1)), u))))


@already_portable
def tanh(x: Array) -> Array:
    e = expm1(2 * abs(x))
    small = abs(x) < 0.55
    ratio = div(jnp.where(small, e, 2), add(e, 2))
    return fence(jnp.copysign(jnp.where(small, ratio, 1 - ratio), x))


@already_portable
def logistic(x: Array) -> Array:
    e = exp(-abs(x))
    lower_tail = div(e, add(1, e))
    return fence(jnp.where(x < 0, lower_tail, 1 - lower_tail))


def halves(x: Array) -> tuple[Array, Array]:
    """x as head + tail, where the product of two heads is exact."""
    dropped = jnp.finfo(x.dtype).nmant // 2 + 1
    head = lax.bitcast_convert_type(as_integers(x) & -(1 << dropped), x.dtype)
    return head, sub(x, head)


@already_portable
def power(x: Array, y: Array) -> Array:
    """x^y, with the special cases of C's `pow`."""
    size = abs(x)
    # exp magnifies the error of y log(x), so that product is carried in twice the precision.
    head, tail = _two_sum(*_log_parts(size))
    product = fence(y * head)
    (y_head, y_tail), (log_head, log_tail) = halves(y), halves(head)
    error = sub(fence(y_head * log_head), product) + fence(y_head * log_tail)
    error = error + fence(y_tail * head) + fence(y * tail)
    extreme = (size == 0) | (size == jnp.inf) | ~(abs(product) < 1000)
    limit = jnp.where((size > 1) == (y > 0), jnp.inf, 0)
    value = jnp.where(extreme, limit, exp_of_sum(product, error))
    value = jnp.where(size == 1, 1, underflow(value))
    whole = jnp.round(y) == y
    odd = whole & (jnp.round(y * 0.5) != y * 0.5)
    value = jnp.where(odd & jnp.signbit(x), -value, value)
    undefined = (x != x) | (y != y) | ((x < 0) & (size < jnp.inf) & ~whole)
    return jnp.where((y == 0) | (x == 1), 1, jnp.where(undefined, jnp.nan, value))


@already_portable
def cbrt(x: Array) -> Array:
    size = abs(x)
    guess = exp(fence(log(size) * (1 / 3)))
    root = guess - fence(sub(guess, div(size, fence(guess * guess))) * (1 / 3))  # Newton's step
    return fence(jnp.where((size > 0) & (size < jnp.inf), jnp.copysign(root, x), x))
