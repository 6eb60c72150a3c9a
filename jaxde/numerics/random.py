"""Keys: from a seed to each run, and from a run to its episodes and islands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.aliases import AnyArray
from jaxde.numerics.words import compiled_threefry, threefry


def key_words(key: Any, what: str = "key") -> Any:
    """The two words of a JAX threefry key, typed or raw."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) != (2,) or key.dtype != np.uint32:
        raise ValueError(
            f"{what} must be one threefry key, such as jaxde.run_key(0, 0) or jax.random.key(0), "
            f"not {key!r}"
        )
    return key


def seed_words(seed: Any) -> Any:
    is_array = isinstance(seed, jax.Array | np.ndarray)
    if is_array and (seed.ndim or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        return key_words(seed, "seed")
    return jnp.stack(_halves(seed, "seed")) if checks.is_traced(seed) else _halves(seed, "seed")


def _halves(number: Any, what: str) -> Any:
    if checks.is_traced(number):
        high = number >> 32 if number.dtype.itemsize == 8 else jnp.zeros_like(number)
        return high.astype(jnp.uint32), number.astype(jnp.uint32)
    return np.array(divmod(checks.count(what, number, 0, 2**64 - 1), 2**32), np.uint32)


def run_key(seed: Any, i: Any) -> Array:
    """The key that `minimize(..., seed=seed)` gives run `i`."""
    words = jnp.stack(compiled_threefry(seed_words(seed), *_halves(i, "the run's index")))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_words(seed: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The words of `run_key` for many runs, on the host."""
    high, low = (half.astype(np.uint32) for half in np.divmod(runs, np.uint64(2**32)))
    return np.stack(threefry(seed[:, None], high, low), axis=-1)


def child_key(key: AnyArray, family: int, index: Any) -> Array:
    """An independent key. Its counter is one that no generation reaches."""
    return jnp.stack(
        compiled_threefry(key, jnp.asarray(index, jnp.uint32), np.uint32(2**32 - 1 - family))
    )


def scale(words: Array, n: Any) -> Array:
    """floor(words * n / 2^32): an integer in [0, n), without a 64-bit type."""
    is_short, n = isinstance(n, int) and n < 2**16, jnp.asarray(n).astype(jnp.uint32)
    high, low = words >> 16, words & 0xFFFF
    middle = high * (n & 0xFFFF) + ((low * (n & 0xFFFF)) >> 16)
    if is_short:
        return (middle >> 16).astype(jnp.int32)
    carry = ((middle & 0xFFFF) + low * (n >> 16)) >> 16
    return (high * (n >> 16) + (middle >> 16) + carry).astype(jnp.int32)
