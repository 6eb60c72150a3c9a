"""Callbacks to Python, with 64-bit arrays passed as pairs of 32-bit words.

`minimize` turns float64 on for its own thread only. XLA may call back on another one, where JAX
would round the arguments and the results to float32.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

NAMES = {"pure_callback", "io_callback"}


def _is_wide(aval: Any) -> bool:
    return aval.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _words_of(x: Any, aval: Any, xp: Any) -> Any:
    return xp.array(x, aval.dtype)[..., None].view(np.uint32) if _is_wide(aval) else x


def _from_words(x: Any, aval: Any, xp: Any) -> Any:
    return xp.array(x).view(aval.dtype)[..., 0] if _is_wide(aval) else x


def in_words(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    """The results of that callback. Its function sees what it would see without this."""
    ins, outs = ([v.aval for v in each] for each in (equation.invars, equation.outvars))

    def callback(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            given = (_from_words(*pair, np) for pair in zip(words, ins, strict=True))
            found = equation.params["callback"](*map(jnp.asarray, given))
            return [_words_of(*pair, np) for pair in zip(found, outs, strict=True)]

    def in_32_bits(aval: Any) -> Any:
        shape = (*aval.shape, aval.dtype.itemsize // 4)
        return jax.core.ShapedArray(shape, np.uint32) if _is_wide(aval) else aval

    params = equation.params
    if any(map(_is_wide, ins + outs)):
        params = params | {"callback": callback, "result_avals": tuple(map(in_32_bits, outs))}
    words = (_words_of(*pair, jnp) for pair in zip(inputs, ins, strict=True))
    results = equation.primitive.bind(*words, **params)
    return [_from_words(*pair, jnp) for pair in zip(results, outs, strict=True)]
