"""Points that cover a box more evenly than random ones do."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators.draws import Draws


@functools.cache
def _strides(dim: int) -> np.ndarray:
    """The fractions of the first primes' square roots, in 32 bits.

    3 is left out, since with 2 it would put the points of a plane on a few lines.
    """
    numbers = itertools.chain([2], itertools.count(5))
    primes = (n for n in numbers if all(n % k for k in range(2, math.isqrt(n) + 1)))
    roots = [math.isqrt(prime << 64) % 2**32 for prime in itertools.islice(primes, dim)]
    return np.array(roots, np.uint32)


def quasi_random(draws: Draws, numbers: Array, dim: int) -> Array:
    """These points of a Kronecker sequence in the unit box, which has a random start."""
    words = draws.words(dim) + jnp.asarray(numbers, jnp.uint32)[..., None] * _strides(dim)
    return ((words >> 8) | 1).astype(draws.dtype) * 2.0**-24
