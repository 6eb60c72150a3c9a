"""Keys: from a seed to each run, and from a run to its episodes, islands and noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.aliases import AnyArray
from jaxde.numerics.words import compiled_threefry, threefry

# The families of `child_key`
EPISODES, ISLANDS, NOISE_IN_SEARCH, NOISE_IN_POLISH, NOISE_IN_PERIODIC_POLISH = range(5)
EXCURSIONS, CHOICES = 5, 6

_FLAGS = (
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
)


def key_words(key: Any, what: str = "key") -> AnyArray:
    """The two words of a JAX threefry key, typed or raw."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) != (2,) or key.dtype != np.uint32:
        raise ValueError(
            f"{what} must be one threefry key, such as jaxde.run_key(0, 0) or jax.random.key(0), "
            f"not {key!r}"
        )
    return key


def seed_words(seed: Any) -> AnyArray:
    """The two words of a seed, which is a whole number or a threefry key."""
    is_array = isinstance(seed, jax.Array | np.ndarray)
    if is_array and (seed.ndim or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        return key_words(seed, "seed")
    return jnp.stack(_halves(seed, "seed")) if checks.is_traced(seed) else _halves(seed, "seed")


def _halves(number: Any, what: str) -> Any:
    """The high and the low 32 bits of a whole number, which may be traced."""
    if checks.is_traced(number):
        high = number >> 32 if number.dtype.itemsize == 8 else jnp.zeros_like(number)
        return high.astype(jnp.uint32), number.astype(jnp.uint32)
    return np.array(divmod(checks.count(what, number, 0, 2**64 - 1), 2**32), np.uint32)


def run_key(seed: int | np.integer | AnyArray, i: int | np.integer | AnyArray) -> Array:
    """The key that `minimize(..., seed=seed)` gives run `i`.

    Pass it to `solve` to repeat that run inside your own JAX code, or to `Algorithm.init`. It does
    not depend on JAX's random-number flags. Both arguments may be traced.

    Args:
        seed: a whole number in [0, 2**64), or a threefry key.
        i: the index of the run, in [0, 2**64). The runs of a call count up from its `first_run`.

    Returns:
        One typed threefry key, like that of `jax.random.key`.

    Example:
        >>> keys = jax.vmap(lambda i: jaxde.run_key(7, i))(jnp.arange(4))
        >>> print(keys[3] == jaxde.run_key(7, 3))
        True
    """
    words = jnp.stack(compiled_threefry(seed_words(seed), *_halves(i, "the run's index")))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_words(seed: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The words of `run_key` for many runs, on the host."""
    high, low = (half.astype(np.uint32) for half in np.divmod(runs, np.uint64(2**32)))
    return np.stack(threefry(seed[:, None], high, low), axis=-1)


def child_key(key: AnyArray, family: int, index: ArrayLike) -> Array:
    """The words of an independent key: number `index` of a family, such as episodes or islands.

    Random words are made from the same key with the generation as a counter. The counter here is
    near 2^32, which no generation reaches, so a child key never repeats those words.
    """
    return jnp.stack(
        compiled_threefry(key, jnp.asarray(index, jnp.uint32), np.uint32(2**32 - 1 - family))
    )


def scale(words: Array, n: ArrayLike) -> Array:
    """floor(words * n / 2^32): an integer in [0, n), without a 64-bit type."""
    is_short, n = isinstance(n, int) and n < 2**16, jnp.asarray(n).astype(jnp.uint32)
    high, low = words >> 16, words & 0xFFFF
    middle = high * (n & 0xFFFF) + ((low * (n & 0xFFFF)) >> 16)
    if is_short:
        return (middle >> 16).astype(jnp.int32)
    carry = ((middle & 0xFFFF) + low * (n >> 16)) >> 16
    return (high * (n >> 16) + (middle >> 16) + carry).astype(jnp.int32)


def flags() -> tuple[tuple[str, object], ...]:
    """The settings of JAX that the streams of `jax.random` depend on."""
    return tuple((name, getattr(jax.config, name)) for name in _FLAGS if hasattr(jax.config, name))
