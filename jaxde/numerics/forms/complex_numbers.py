"""Complex arithmetic in terms of real arithmetic. These are plain formulas, for the rewrite.

The sign of a zero part picks the side of a later branch cut. So each formula gives the sign that
JAX gives on a CPU, also where C99 and NumPy give the other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike

from jaxde.numerics.arithmetic import Binary, plus_zero

Form = Callable[..., Array]

_NEAR_OVERFLOW = 80  # beyond this, exp(x) is applied in two halves
_SATURATED = 20  # beyond this, tanh(x) rounds to 1


def _in_parts(params: dict[str, Any]) -> dict[str, Any]:
    """The parameters of a primitive, for its use on real and imaginary parts."""
    wanted = params.get("preferred_element_type")
    return params | ({"preferred_element_type": np.finfo(wanted).dtype} if wanted else {})


def by_parts(primitive: Primitive) -> Form:
    """The form of a linear primitive. Operands that are not complex, such as indices, are kept."""

    def form(*operands: Array, **params: Any) -> Array:
        def part(take: Form) -> Array:
            return primitive.bind(
                *(take(z) if jnp.iscomplexobj(z) else z for z in operands), **params
            )

        return lax.complex(part(lax.real), part(lax.imag))

    return form


def termwise(combine: Binary) -> Form:
    """A sum or a difference. This is no plain formula: `combine` places its own fences."""

    def form(z: Array, w: Array, **_: object) -> Array:
        # JAX too drops the sum with a constant that is zero in both parts.
        z, w = (_unseen(a) if isinstance(a, np.ndarray) and a.any() else a for a in (z, w))
        return lax.complex(combine(z.real, w.real), combine(z.imag, w.imag))

    return form


def _unseen(constant: np.ndarray) -> Array:
    """XLA would drop the sum with a part that it knows to be zero, and a -0 would stay."""
    return lax.optimization_barrier(constant)


def bilinear(primitive: Primitive) -> Form:
    """The form of a product, such as that of matrices. One factor may be real."""

    def form(z: Array, w: Array, **params: Any) -> Array:
        times = functools.partial(primitive.bind, **_in_parts(params))
        return lax.complex(
            times(z.real, w.real) - times(z.imag, w.imag),
            times(z.real, w.imag) + times(z.imag, w.real),
        )

    return form


def scatter(combine: Form) -> Form:
    """`combine` is one of `lax.scatter`, `lax.scatter_add` and `lax.scatter_sub`."""

    def form(z: Array, indices: Array, updates: Array, **params: Any) -> Array:
        options = {key: params[key] for key in ("dimension_numbers", "unique_indices", "mode")}
        real = combine(z.real, indices, updates.real, **options)
        return lax.complex(real, combine(z.imag, indices, updates.imag, **options))

    return form


def convert(z: Array, *, new_dtype: DTypeLike, **_: object) -> Array:
    if not jnp.issubdtype(new_dtype, jnp.complexfloating):
        return z.real.astype(new_dtype)
    part = np.finfo(new_dtype).dtype  # type: ignore[arg-type]
    imaginary = z.imag if jnp.iscomplexobj(z) else jnp.full(z.shape, _unseen(np.zeros((), part)))
    return lax.complex(z.real.astype(part), imaginary.astype(part))


def multiply(z: Array, w: Array) -> Array:
    return lax.complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)


def divide(z: Array, w: Array) -> Array:
    """Smith's method, which does not square the divisor and so seldom overflows."""
    is_flat = (abs(w.real) >= abs(w.imag)) | (abs(w.real) == jnp.inf)
    large, small = jnp.where(is_flat, w.real, w.imag), jnp.where(is_flat, w.imag, w.real)
    first, second = jnp.where(is_flat, z.real, z.imag), jnp.where(is_flat, z.imag, z.real)
    ratio = small / large
    ratio = jnp.where(ratio == ratio, ratio, 0)
    # An infinite part wins over a NaN, so that 1 / (1 / 0) is 0.
    size = jnp.where((abs(large) == jnp.inf) | (large == 0), large, large + small * ratio)
    cross = first * ratio
    imaginary = jnp.where(is_flat, second, cross) - jnp.where(is_flat, cross, second)
    return lax.complex((first + second * ratio) / size, imaginary / size)


def absolute(z: Array) -> Array:
    a, b = abs(z.real), abs(z.imag)
    large, small = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    size = large * jnp.sqrt(1 + jnp.where(small == 0, 0, small / large) ** 2)
    return jnp.where((a == jnp.inf) & (b == jnp.inf), jnp.inf, size)


def sign(z: Array) -> Array:
    size = jnp.where(z == 0, 1, absolute(z))
    return lax.complex(z.real / size, z.imag / size)


def integer_power(z: Array, *, y: int) -> Array:
    if y < 0:
        return 1 / integer_power(z, y=-y)
    if y < 2:
        return z if y else jnp.ones_like(z)
    half = integer_power(z, y=y // 2)
    return half * half * z if y % 2 else half * half


def sqrt(z: Array) -> Array:
    """On the cut it is the upper root, whatever the sign of the zero."""
    # Quartering a large number keeps the sum from overflowing.
    is_large = abs(z.real) + abs(z.imag) > 1
    scale = jnp.where(is_large, 0.25, jnp.ones_like(z.real))
    mean = abs(z.real) * scale + absolute(lax.complex(z.real * scale, z.imag * scale))
    large = jnp.sqrt(mean * 2) * jnp.where(is_large, 1, 0.5)
    large = jnp.where(abs(z.imag) == jnp.inf, jnp.inf, large)
    small = jnp.where(large == 0, 0, abs(z.imag) / large * 0.5)
    small = jnp.where(abs(z.imag) == jnp.inf, jnp.inf, small)
    real, imaginary = jnp.where(z.real < 0, small, large), jnp.where(z.real < 0, large, small)
    return lax.complex(real, jnp.where(z.imag < 0, -imaginary, imaginary))


def rsqrt(z: Array) -> Array:
    """Here the sign of a zero does pick the side of the cut."""
    inverse = 1 / jnp.sqrt(z)
    return lax.complex(abs(inverse.real), jnp.copysign(inverse.imag, -z.imag))


def _times(size: Array, factor: Array) -> Array:
    """A product in which a zero factor wins over infinity, and gives 0 without a sign."""
    return jnp.where(factor == 0, 0, size * factor)


def exp(z: Array, keeps_zero: bool = False) -> Array:
    """JAX gives exp(x - 0j) the imaginary part 0, but keeps the -0 in a power."""
    is_large = z.real > _NEAR_OVERFLOW
    size = jnp.exp(jnp.where(is_large, z.real * 0.5, z.real))
    rest = jnp.where(is_large, size, 1)
    imaginary = jnp.where(z.imag == 0, z.imag if keeps_zero else 0, rest * (size * jnp.sin(z.imag)))
    return lax.complex(rest * (size * jnp.cos(z.imag)), imaginary)


def exp2(z: Array) -> Array:
    return exp(z * log(jnp.asarray(2, z.dtype)))


def expm1(z: Array) -> Array:
    excess = jnp.expm1(z.real)
    real = excess * jnp.cos(z.imag) - 2 * jnp.sin(z.imag * 0.5) ** 2
    return lax.complex(plus_zero(real), _times(jnp.exp(z.real), jnp.sin(z.imag)))


def log(z: Array) -> Array:
    return lax.complex(jnp.log(absolute(z)), jnp.arctan2(z.imag, z.real))


def log1p(z: Array) -> Array:
    whole = log(lax.complex(1 + z.real, z.imag))
    small = 0.5 * jnp.log1p(z.real * (2 + z.real) + z.imag**2)
    return lax.complex(jnp.where(abs(z.real) + abs(z.imag) < 0.5, small, whole.real), whole.imag)


def power(z: Array, w: Array) -> Array:
    w = jnp.asarray(w, z.dtype)
    at_zero = jnp.where(w.real > 0, 0, jnp.nan).astype(z.dtype)
    return jnp.where(w == 0, 1, jnp.where(z == 0, at_zero, exp(w * log(z), keeps_zero=True)))


def sinh(z: Array) -> Array:
    real = plus_zero(jnp.sinh(z.real) * jnp.cos(z.imag))
    return lax.complex(real, _times(jnp.cosh(z.real), jnp.sin(z.imag)))


def cosh(z: Array) -> Array:
    real = jnp.cosh(z.real) * jnp.cos(z.imag)
    return lax.complex(real, plus_zero(_times(jnp.sinh(z.real), jnp.sin(z.imag))))


def tanh(z: Array) -> Array:
    """Kahan's formula (1987)."""
    slope, sine = jnp.tan(z.imag), jnp.sinh(jnp.clip(z.real, -_SATURATED, _SATURATED))
    secant_squared = 1 + slope**2
    size = 1 + secant_squared * sine**2
    imaginary = jnp.where(abs(z.real) > _SATURATED, slope * 0, slope / size)
    imaginary = jnp.where(z.imag == 0, 0, imaginary)
    return lax.complex(secant_squared * jnp.sqrt(1 + sine**2) * sine / size, imaginary)


def sin(z: Array) -> Array:
    real = _times(jnp.cosh(z.imag), jnp.sin(z.real))
    return lax.complex(real, jnp.sinh(z.imag) * jnp.cos(z.real))


def cos(z: Array) -> Array:
    real = jnp.cosh(z.imag) * jnp.cos(z.real)
    return lax.complex(real, _times(-jnp.sinh(z.imag), jnp.sin(z.real)))


def tan(z: Array) -> Array:
    turned = tanh(lax.complex(-z.imag, z.real))
    return lax.complex(turned.imag, -turned.real)
