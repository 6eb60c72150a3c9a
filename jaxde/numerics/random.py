"""Counter-based random words, which no JAX flag or version changes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import checks
from jaxde.numerics.hints import handwritten, parted, stored

Shape = tuple[int, ...]

WORDS_PER_STREAM = 2**29
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Threefry-2x32-20 of uint32 arrays, NumPy's or JAX's. Unrolled, it fuses into one loop."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


_threefry = handwritten(threefry)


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
    words = jnp.stack(_threefry(seed_words(seed), *_halves(i, "the run's index")))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_words(seed: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The words of `run_key` for many runs, on the host."""
    high, low = (half.astype(np.uint32) for half in np.divmod(runs, np.uint64(2**32)))
    return np.stack(threefry(seed[:, None], high, low), axis=-1)


def child_key(key: Array, family: int, index: Any) -> Array:
    """An independent key. Its counter is one that no generation reaches."""
    return jnp.stack(_threefry(key, jnp.asarray(index, jnp.uint32), np.uint32(2**32 - 1 - family)))


def scale(words: Array, n: Any) -> Array:
    """floor(words * n / 2^32): an integer in [0, n), without a 64-bit type."""
    is_short, n = isinstance(n, int) and n < 2**16, jnp.asarray(n).astype(jnp.uint32)
    high, low = words >> 16, words & 0xFFFF
    middle = high * (n & 0xFFFF) + ((low * (n & 0xFFFF)) >> 16)
    if is_short:
        return (middle >> 16).astype(jnp.int32)
    carry = ((middle & 0xFFFF) + low * (n >> 16)) >> 16
    return (high * (n >> 16) + (middle >> 16) + carry).astype(jnp.int32)


class Draws:
    """The random numbers of one stream of one generation. Each call takes the next words.

    Word i is the first half of Threefry(key; stream * 2^29 + i, generation).
    """

    def __init__(self, key: Array, generation: Array, stream: int, dtype: Any) -> None:
        self.key, self.generation, self.stream, self.dtype = key, generation, stream, dtype
        self._used, self._ready = 0, np.zeros(0, np.uint32)

    def prepare(self, count: int) -> None:
        """Makes the next words in one loop, which is quicker than several. No number changes."""
        if self._used + count > WORDS_PER_STREAM:
            raise ValueError("one generation needs over 2**29 random words: use fewer members")
        index = np.uint32(self.stream * WORDS_PER_STREAM + self._used) + lax.iota(np.uint32, count)
        self._ready = stored(_threefry(self.key, index, self.generation.astype(jnp.uint32))[0])

    def words(self, *shape: int) -> Array:
        size = math.prod(shape)
        if size > len(self._ready):
            self.prepare(size)
        words, self._ready, self._used = self._ready[:size], self._ready[size:], self._used + size
        return jnp.reshape(words, shape)

    def halfwords(self, *shape: int) -> Array:
        """16-bit numbers: the low halves of the words, then their high halves."""
        size = math.prod(shape)
        words = self.words((size + 1) // 2)
        halves = jnp.concatenate([words.astype(jnp.uint16), (words >> 16).astype(jnp.uint16)])
        return stored(halves)[:size].reshape(shape)

    def below(self, n: Any, *shape: int) -> Array:
        return scale(self.words(*shape), n)

    def uniform(self, *shape: int) -> Array:
        """In (0, 1), on a grid of 2^23 points that is the same in both precisions."""
        return ((self.words(*shape) >> 8) | 1).astype(self.dtype) * 2.0**-24

    def fine_uniform(self, *shape: int) -> Array:
        """In [0, 1), on a grid of 2^24 points in float32 and 2^53 in float64."""
        coarse, fine = self.words(2, *shape)
        value = (coarse >> 8).astype(self.dtype) * 2.0**-24
        if self.dtype == np.float32:
            return value
        return value + (fine >> 3).astype(self.dtype) * 2.0**-53

    def normal(self, *shape: int) -> Array:
        radius, angle = (parted(self.uniform(math.prod(shape))) for _ in range(2))
        radius = jnp.sqrt(-2 * jnp.log(radius))
        return stored(radius * jnp.cos(2 * np.pi * angle)).reshape(shape)
