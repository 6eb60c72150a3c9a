"""The random numbers that define COCO's instances, with the same bits on every machine."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde.numerics.program import portable

_MODULUS, _TABLE = 2**31 - 1, 32
_CHUNK = 2048  # one length for all calls, so that each formula compiles once


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, shuffled by Bays and Durham's table."""
    states = [seed]
    for _ in range(_TABLE + 8 + count):
        states.append(16807 * states[-1] % _MODULUS)
    table, drawn = states[_TABLE + 8 : 8 : -1], []
    last = table[0]
    for state in states[_TABLE + 9 :]:
        slot = last // (2**26 + 1)
        last, table[slot] = table[slot], state
        drawn.append(last)
    return np.array(drawn, float) / _MODULUS


def _elementwise(formula: Callable[[Array, Array], Array]) -> Callable[..., np.ndarray]:
    """A formula for NumPy arrays, by the rewrite. NumPy's own last bits depend on the machine."""
    compiled = jax.jit(portable(formula))

    @functools.wraps(formula)
    def on_host(a: ArrayLike, b: ArrayLike) -> np.ndarray:
        pair = np.array(np.broadcast_arrays(a, b), float)
        size, device = pair[0].size, None
        padded = np.pad(pair.reshape(2, -1), [(0, 0), (0, -size % _CHUNK)], constant_values=1)
        with contextlib.suppress(RuntimeError):
            device = jax.local_devices(backend="cpu")[0]
        with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(device):
            chunks = padded.reshape(2, -1, _CHUNK).swapaxes(0, 1)
            flat = np.concatenate([np.asarray(compiled(*chunk)) for chunk in chunks])
        return flat[:size].reshape(pair[0].shape)

    return on_host


@_elementwise
def power(base: Array, exponent: Array) -> Array:
    return base**exponent


@_elementwise
def _box_muller(u: Array, v: Array) -> Array:
    return jnp.sqrt(-2 * jnp.log(u)) * jnp.cos(2 * np.pi * v)


def normal(count: int, seed: int) -> np.ndarray:
    return _box_muller(*uniform(2 * count, seed).reshape(2, count))


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, summed from the first term to the last. BLAS would choose an order of its own."""
    return functools.reduce(np.add, map(np.multiply.outer, a.T, b))


def rotation(dim: int, seed: int) -> np.ndarray:
    """A random orthogonal matrix, by Gram and Schmidt's method."""
    columns = normal(dim * dim, seed).reshape(dim, dim)
    for i, column in enumerate(columns):
        column /= np.sqrt(np.cumsum(column * column)[-1])
        later = columns[i + 1 :]
        later -= np.cumsum(later * column, 1)[:, -1:] * column
    return columns.T
