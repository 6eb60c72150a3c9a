"""Complex arithmetic in terms of real arithmetic. These are plain formulas, for the rewrite."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike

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
        return z != 0 if new_dtype == np.bool_ else z.real.astype(new_dtype)
    real, part = z.real.astype(np.finfo(new_dtype).dtype), np.finfo(new_dtype).dtype  # type: ignore[arg-type]
    return lax.complex(real, z.imag.astype(part) if jnp.iscomplexobj(z) else jnp.zeros_like(real))


def multiply(z: Array, w: Array) -> Array:
    return lax.complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)


def divide(z: Array, w: Array) -> Array:
    """Smith's method, which does not square the divisor and so seldom overflows."""
    is_flat = abs(w.real) >= abs(w.imag)
    large, small = jnp.where(is_flat, w.real, w.imag), jnp.where(is_flat, w.imag, w.real)
    first, second = jnp.where(is_flat, z.real, z.imag), jnp.where(is_flat, z.imag, z.real)
    ratio = jnp.where(small == 0, 0, small / large)
    size = large + small * ratio
    imaginary = (second - first * ratio) / size
    return lax.complex((first + second * ratio) / size, jnp.where(is_flat, imaginary, -imaginary))


def absolute(z: Array) -> Array:
    a, b = abs(z.real), abs(z.imag)
    large, small = jnp.maximum(a, b), jnp.minimum(a, b)
    size = large * jnp.sqrt(1 + jnp.where(small == 0, 0, small / large) ** 2)
    return jnp.where((a == jnp.inf) | (b == jnp.inf), jnp.inf, size)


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
    # Quartering a large number keeps the sum from overflowing.
    is_large = abs(z.real) + abs(z.imag) > 1
    scale = jnp.where(is_large, 0.25, jnp.ones_like(z.real))
    mean = abs(z.real) * scale + absolute(lax.complex(z.real * scale, z.imag * scale))
    large = jnp.sqrt(mean * 2) * jnp.where(is_large, 1, 0.5)
    large = jnp.where(abs(z.imag) == jnp.inf, jnp.inf, large)
    small = jnp.where(large == 0, 0, abs(z.imag) / large * 0.5)
    small = jnp.where(abs(z.imag) == jnp.inf, jnp.inf, small)
    real, imaginary = jnp.where(z.real < 0, small, large), jnp.where(z.real < 0, large, small)
    return lax.complex(real, jnp.copysign(imaginary, z.imag))


def _times(size: Array, factor: Array) -> Array:
    """A product in which an exact zero wins over infinity."""
    return jnp.where(factor == 0, factor * jnp.sign(size), size * factor)


def exp(z: Array) -> Array:
    is_large = z.real > _NEAR_OVERFLOW
    size = jnp.exp(jnp.where(is_large, z.real * 0.5, z.real))
    rest = jnp.where(is_large, size, 1)
    real, imaginary = (_times(rest, _times(size, wave(z.imag))) for wave in (jnp.cos, jnp.sin))
    return lax.complex(real, imaginary)


def expm1(z: Array) -> Array:
    excess = jnp.expm1(z.real)
    real = excess * jnp.cos(z.imag) - 2 * jnp.sin(z.imag * 0.5) ** 2
    return lax.complex(real, _times(jnp.exp(z.real), jnp.sin(z.imag)))


def log(z: Array) -> Array:
    return lax.complex(jnp.log(absolute(z)), jnp.arctan2(z.imag, z.real))


def log1p(z: Array) -> Array:
    whole = log(lax.complex(1 + z.real, z.imag))
    small = 0.5 * jnp.log1p(z.real * (2 + z.real) + z.imag**2)
    return lax.complex(jnp.where(abs(z.real) + abs(z.imag) < 0.5, small, whole.real), whole.imag)


def power(z: Array, w: Array) -> Array:
    w = jnp.asarray(w, z.dtype)
    at_zero = jnp.where(w.real > 0, 0, jnp.nan).astype(z.dtype)
    return jnp.where(w == 0, 1, jnp.where(z == 0, at_zero, exp(w * log(z))))


def sinh(z: Array) -> Array:
    real = _times(jnp.sinh(z.real), jnp.cos(z.imag))
    return lax.complex(real, _times(jnp.cosh(z.real), jnp.sin(z.imag)))


def cosh(z: Array) -> Array:
    real = _times(jnp.cosh(z.real), jnp.cos(z.imag))
    return lax.complex(real, _times(jnp.sinh(z.real), jnp.sin(z.imag)))


def tanh(z: Array) -> Array:
    """Kahan's formula (1987)."""
    slope, sine = jnp.tan(z.imag), jnp.sinh(jnp.clip(z.real, -_SATURATED, _SATURATED))
    secant_squared = 1 + slope**2
    size = 1 + secant_squared * sine**2
    imaginary = jnp.where(abs(z.real) > _SATURATED, slope * 0, slope / size)
    return lax.complex(secant_squared * jnp.sqrt(1 + sine**2) * sine / size, imaginary)


def _times_i(z: Array) -> Array:
    return lax.complex(-z.imag, z.real)


def sin(z: Array) -> Array:
    return -_times_i(sinh(_times_i(z)))


def cos(z: Array) -> Array:
    return cosh(_times_i(z))


def tan(z: Array) -> Array:
    return -_times_i(tanh(_times_i(z)))
