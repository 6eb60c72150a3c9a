"""Random 32-bit words, made from a key and a counter. No JAX flag or version changes them.

An algorithm asks for words in many small pieces. The rewrite sees all those requests, and makes
the words of one stream in a single loop, which is quicker. No word depends on how they are grouped.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from jaxde.aliases import AnyArray
from jaxde.numerics.hints import already_portable, materialize

Word = TypeVar("Word", Array, np.ndarray)

WORDS_PER_STREAM = 2**29
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: AnyArray | Sequence[Array], a: Word, b: Word) -> tuple[Word, Word]:
    """Threefry-2x32-20 of uint32 arrays, NumPy's or JAX's. It is unrolled so that XLA fuses it."""
    keys: Any = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


compiled_threefry = already_portable(threefry)


def _words(source: Array, *, stream: int, start: int, stop: int) -> Array:
    """The words of a stream from `start` up to `stop`.

    The last axis of `source` holds the key's two words and the generation.
    """
    first, second, generation = (source[..., k : k + 1] for k in range(3))
    index = np.uint32(stream * WORDS_PER_STREAM + start) + lax.iota(np.uint32, stop - start)
    index = lax.broadcast(index, source.shape[:-1])
    return materialize(compiled_threefry((first, second), index, generation)[0])


def _shape(
    source: jax.core.ShapedArray, *, stream: int, start: int, stop: int
) -> jax.core.ShapedArray:
    return source.update(shape=(*source.shape[:-1], stop - start))


def _batched(operands: Sequence[Array], axes: Sequence[int], **span: int) -> tuple[Array, int]:
    source = operands[0] if axes[0] == 0 else jnp.moveaxis(operands[0], axes[0], 0)
    return words_p.bind(source, **span), 0


words_p = Primitive("jaxde_words")
words_p.def_impl(_words)
words_p.def_abstract_eval(_shape)
mlir.register_lowering(words_p, mlir.lower_fun(_words, multiple_results=False))
batching.primitive_batchers[words_p] = _batched


class Pools:
    """Answers the requests for words in one jaxpr, with one loop for each source and stream."""

    def __init__(self, equations: Sequence[JaxprEqn]) -> None:
        self._spans: dict[tuple[int, int], dict[str, int]] = {}
        self._made: dict[tuple[int, int], Array] = {}
        for equation in equations:
            if equation.primitive is words_p:
                # Requests come in the order of their words, so the last one says where to stop.
                span = self._spans.setdefault(self._name(equation), dict(equation.params))
                span["stop"] = equation.params["stop"]

    @staticmethod
    def _name(equation: JaxprEqn) -> tuple[int, int]:
        return id(equation.invars[0]), equation.params["stream"]

    def take(self, equation: JaxprEqn, source: Array) -> Array:
        name = self._name(equation)
        span = self._spans[name]
        if name not in self._made:
            self._made[name] = _words(source, **span)
        start, stop = (equation.params[end] - span["start"] for end in ("start", "stop"))
        return self._made[name][..., start:stop]
