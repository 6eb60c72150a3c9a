"""The linear algebra of least squares. These are plain formulas, for the rewrite.

Zeros at the end of the residuals change no bit of a sum. So a data set gets the same result
however far it was padded, which the halving order of `jnp.sum` would not give.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import LONGEST_CHAIN
from jaxde.numerics.hints import materialize

_ABREAST = 8  # sums that run side by side, to fill a vector register
_MOST_UNROLLED = 6  # a loop costs more than so small a step


def _padded(x: Array, axis: int, multiple: int) -> Array:
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, -x.shape[axis] % multiple
    return materialize(jnp.pad(materialize(x), widths) if widths[axis][1] else x)


def in_blocks(terms: Array) -> Array:
    """The last axis as three, filled with zeros: groups, links of a chain, and those abreast."""
    is_long = terms.shape[-1] > _ABREAST * LONGEST_CHAIN
    terms = _padded(terms, -1, _ABREAST * (LONGEST_CHAIN if is_long else 1))
    links = min(terms.shape[-1] // _ABREAST, LONGEST_CHAIN)
    return terms.reshape(*terms.shape[:-1], -1, links, _ABREAST)


def dot_of_blocks(a: Array, b: Array) -> Array:
    """Over the last three axes, which `in_blocks` has made. The products are never stored."""
    links = (lax.index_in_dim(x, k, x.ndim - 2, False) for k in range(a.shape[-2]) for x in (a, b))
    sums = functools.reduce(jnp.add, map(jnp.multiply, links, links))
    while sums.shape[-2] > LONGEST_CHAIN:
        sums = _padded(sums, -2, LONGEST_CHAIN)
        sums = sums.reshape(*sums.shape[:-2], -1, LONGEST_CHAIN, _ABREAST).sum(-2)
    return (sums.sum(-2) if sums.shape[-2] > 1 else sums[..., 0, :]).sum(-1)


def dot(a: Array, b: Array) -> Array:
    """Along the last axis."""
    blocks = in_blocks(a)
    return dot_of_blocks(blocks, blocks if a is b else in_blocks(b))


def inner_products(vectors: Array) -> Array:
    """Of each vector with each. Many are made a row at a time, which changes no bit."""
    blocks = in_blocks(vectors)
    if len(blocks) <= LONGEST_CHAIN:
        return dot_of_blocks(blocks[:, None], blocks[None])
    return lax.map(lambda own: dot_of_blocks(own[None], blocks), blocks)


def orthogonalised(
    vectors: Array, inner: Callable[[Array, Array], Array], floor: float = 0
) -> tuple[Array, Array]:
    """The modified Gram-Schmidt method: each vector in turn is taken out of all later ones.

    A vector whose `inner` product with itself has fallen to `floor` is passed over. Returns the
    vectors, and the inner products with each one at its turn.
    """
    numbers = jnp.arange(len(vectors), dtype=jnp.int32)

    def take_out(vectors: Array, k: Array) -> tuple[Array, Array]:
        own = materialize(lax.dynamic_index_in_dim(vectors, k, allow_negative_indices=False))
        products = materialize(inner(vectors, own))
        square = lax.dynamic_index_in_dim(products, k, allow_negative_indices=False)
        shares = materialize(jnp.where((numbers > k) & (square > floor), products / square, 0))
        return vectors - jnp.expand_dims(shares, range(1, vectors.ndim)) * own, products

    return lax.scan(take_out, vectors, numbers)


def compressed(vectors: Array) -> Array:
    """k vectors of length k, whose inner products are those of these k vectors of any length.

    They are the columns of R in a QR factorisation. Unlike the products, they keep all digits of
    an ill-conditioned problem.
    """
    products = orthogonalised(in_blocks(vectors), dot_of_blocks)[1]
    lengths = jnp.sqrt(jnp.diagonal(products))
    return jnp.tril(jnp.where(lengths > 0, products.T / lengths, 0))


def solve(matrix: Array, right: Array, least: Array) -> Array:
    """By Gauss-Jordan elimination, for a matrix whose eigenvalues should be at `least` so large."""
    numbers = jnp.arange(len(right), dtype=jnp.int32)

    def eliminate(rows: Array, k: Array | int) -> tuple[Array, None]:
        row = rows[k] * materialize(1 / jnp.maximum(rows[k, k], least))
        return materialize(
            jnp.where(numbers[:, None] == k, row, rows - rows[:, k, None] * row)
        ), None

    rows = materialize(jnp.concatenate([matrix, right[:, None]], 1))
    if len(right) > _MOST_UNROLLED:
        return lax.scan(eliminate, rows, numbers)[0][:, -1]
    for k in range(len(right)):
        rows = eliminate(rows, k)[0]
    return rows[:, -1]
