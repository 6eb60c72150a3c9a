"""Fourier transforms of any length. These are plain formulas, for the rewrite.

Stockham's form of the FFT takes one factor of the length at a time, and needs no reordering. A
length with a large prime factor becomes a convolution of a convenient length (Bluestein 1970).
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.numerics.forms.series import roots_of_unity
from jaxde.numerics.hints import materialize
from jaxde.numerics.loops import transposed

_LARGEST_RADIX = 64
_LARGEST_UNROLLED = 5

_roots = functools.lru_cache(16)(roots_of_unity)


def _radices(n: int) -> list[int] | None:
    """Factors of n, or None if it has a large prime factor."""
    if n <= 16:
        return [n]
    found = []
    for factor in (4, *range(2, _LARGEST_RADIX)):
        while n % factor == 0:
            found.append(factor)
            n //= factor
    return sorted(found, reverse=True) if n == 1 else None


def _stored(z: Array) -> Array:
    """The parts in arrays of their own, which a CPU reads faster than pairs."""
    return lax.complex(materialize(z.real), materialize(z.imag))


def _stockham(z: Array, radices: Sequence[int]) -> Array:
    """After each pass there are `rest` interleaved transforms of length `done`."""
    n, parts = z.shape[-1], [z.real, z.imag]
    done, rest, is_turned = 1, n, False
    for radix in radices:
        if done * radix > rest and not is_turned:  # the longer axis should be the innermost
            parts, is_turned = [transposed(x.reshape(-1, done, rest)) for x in parts], True
        rest //= radix
        j, q, k = np.ogrid[:radix, :radix, :done]
        twiddles = _roots(n)[j * (q * done + k) * rest % n]
        if is_turned:
            a, b = (x.reshape(-1, radix, rest, 1, done) for x in parts)
            twiddles = twiddles[:, None]
        else:
            a, b = (x.reshape(-1, done, 1, radix, rest).swapaxes(1, 3) for x in parts)
            twiddles = twiddles[..., None]
        c, s = twiddles.real.astype(a.dtype), twiddles.imag.astype(a.dtype)
        parts = [_weighted_sum(a, a, b, c, -s), _weighted_sum(b, a, b, s, c)]
        done *= radix
    return lax.complex(*parts).reshape(z.shape)


def _weighted_sum(first: Array, a: Array, b: Array, u: np.ndarray, v: np.ndarray) -> Array:
    """The sum of a u + b v over the radix. The first twiddle is 1, so its term is in `first`."""
    if len(u) > _LARGEST_UNROLLED or len(u) == 1:
        return materialize(jnp.sum(a * u + b * v, 1))
    terms = [a[:, j] * u[j] + b[:, j] * v[j] for j in range(1, len(u))]
    return materialize(sum(terms, first[:, 0]))


def _bluestein(z: Array) -> Array:
    n = z.shape[-1]
    length = min(f << max(math.ceil((2 * n - 1) / f) - 1, 0).bit_length() for f in (1, 3, 5))
    chirp = _roots(2 * n)[np.arange(n, dtype=np.int64) ** 2 % (2 * n)].astype(z.dtype)
    kernel = np.concatenate([chirp, np.zeros(length - 2 * n + 1, z.dtype), chirp[:0:-1]]).conj()
    padded = jnp.pad((z * chirp).reshape(-1, n), [(0, 0), (0, length - n)])
    spectra = _forward(jnp.vstack([padded, kernel]))
    return (_inverse(spectra[:-1] * spectra[-1])[:, :n] * chirp).reshape(z.shape)


def _forward(z: Array) -> Array:
    radices = _radices(z.shape[-1])
    return _bluestein(z) if radices is None else _stockham(_stored(z), radices)


def _inverse(z: Array) -> Array:
    turned, n = _forward(z.conj()), z.shape[-1]
    return lax.complex(turned.real / n, -turned.imag / n)


def fft(x: Array, *, fft_type: lax.FftType, fft_lengths: Sequence[int]) -> Array:
    if 0 in fft_lengths:
        empty = jax.eval_shape(lambda x: lax.fft(x, fft_type, fft_lengths), x)
        return jnp.zeros(empty.shape, empty.dtype)
    is_inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    transform, n = _inverse if is_inverse else _forward, fft_lengths[-1]
    z = x if jnp.iscomplexobj(x) else lax.complex(x, jnp.zeros_like(x))
    if fft_type != lax.FftType.IRFFT:
        z = transform(z)[..., : n // 2 + 1 if fft_type == lax.FftType.RFFT else n]
    for axis in range(-len(fft_lengths), -1):
        z = transform(z.swapaxes(axis, -1)).swapaxes(axis, -1)
    if fft_type == lax.FftType.IRFFT:
        mirrored = z[..., 1 : (n + 1) // 2][..., ::-1].conj()
        return transform(jnp.concatenate([z, mirrored], -1)).real
    return z
