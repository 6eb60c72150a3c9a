"""The random numbers of one generation."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxde.aliases import AnyArray
from jaxde.numerics.hints import materialize, split_loop
from jaxde.numerics.random import key_words, scale
from jaxde.numerics.words import WORDS_PER_STREAM, words_p


class Draws:
    """Random numbers for an algorithm's hook, which gets a new `Draws` at each call.

    Each method returns new numbers, in an array of the shape that you give as separate integers.
    They depend only on the run's key, the generation, the hook and the calls before this one. So
    the order of the calls is part of an algorithm's seeded results. In the body of a JAX loop,
    every pass would get the same numbers: draw them beforehand.

    Args:
        key: the run's threefry key. You need these arguments only to try an operator by hand.
        generation: the generation's number.
        stream: from 0 to 7. Each hook has its own.
        dtype: the precision of the floats.

    Example:
        >>> from jaxde.operators import Draws
        >>> draws = Draws(jaxde.run_key(0, 0), generation=0, stream=1, dtype="float32")
        >>> draws.uniform(20, 3).shape, draws.below(6, 20).shape
        ((20, 3), (20,))
    """

    def __init__(self, key: AnyArray, generation: ArrayLike, stream: int, dtype: DTypeLike) -> None:
        self.key, self.generation, self.stream = key, generation, stream
        self.dtype = np.dtype(dtype)
        self._source = jnp.append(key_words(key), jnp.asarray(generation).astype(jnp.uint32))
        self._used = 0

    def uniform(self, *shape: int) -> Array:
        """Uniform in (0, 1), on a grid of 2^23 points that is the same in both precisions."""
        return ((self.words(*shape) >> 8) | 1).astype(self.dtype) * 2.0**-24

    def fine_uniform(self, *shape: int) -> Array:
        """Uniform in [0, 1), on a grid of 2^24 points in float32 and 2^53 in float64."""
        coarse, fine = self.words(2, *shape)
        value = (coarse >> 8).astype(self.dtype) * 2.0**-24
        if self.dtype == np.float32:
            return value
        return value + (fine >> 3).astype(self.dtype) * 2.0**-53

    def normal(self, *shape: int) -> Array:
        """Standard normal, by the Box-Muller transform."""
        radius, angle = (split_loop(self.uniform(math.prod(shape))) for _ in range(2))
        radius = jnp.sqrt(-2 * jnp.log(radius))
        return materialize(radius * jnp.cos(2 * np.pi * angle)).reshape(shape)

    def below(self, n: ArrayLike, *shape: int) -> Array:
        """Uniform integers from 0 to n - 1. `n` may be an array that broadcasts to the shape."""
        return scale(self.words(*shape), n)

    def words(self, *shape: int) -> Array:
        """Uniform 32-bit words, from which all else is made.

        Word i is the first half of Threefry(key; stream * 2^29 + i, generation).
        """
        start, self._used = self._used, self._used + math.prod(shape)
        if self._used > WORDS_PER_STREAM:
            raise ValueError("one generation needs over 2**29 random words: use fewer members")
        words = words_p.bind(self._source, stream=self.stream, start=start, stop=self._used)
        return words.reshape(shape)

    def halfwords(self, *shape: int) -> Array:
        """Uniform 16-bit words: the low halves of some words, then their high halves."""
        size = math.prod(shape)
        words = self.words((size + 1) // 2)
        halves = (words >> np.array([[0], [16]], np.uint32)).astype(jnp.uint16)
        # The second hint makes no copy. It spares each consumer the arithmetic of another shape.
        return materialize(materialize(halves).ravel()[:size].reshape(shape))
