"""Sums and orthogonalisation for least squares. These are plain formulas, for the rewrite.

Zeros at the end of the residuals change no bit of either. So a data set gets the same result
however far it was padded, which the halving order of `jnp.sum` would not give.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import LONGEST_CHAIN
from jaxde.numerics.hints import materialize

_ABREAST = 8  # sums that run side by side, to fill a vector register


def _padded(x: Array, axis: int, multiple: int) -> Array:
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, -x.shape[axis] % multiple
    return materialize(jnp.pad(materialize(x), widths)) if widths[axis][1] else x


def in_blocks(terms: Array) -> Array:
    """The last axis as two, with zeros to fill them."""
    is_long = terms.shape[-1] > _ABREAST * LONGEST_CHAIN
    terms = _padded(terms, -1, _ABREAST * (LONGEST_CHAIN if is_long else 1))
    return terms.reshape(*terms.shape[:-1], -1, _ABREAST)


def sum_of_blocks(terms: Array) -> Array:
    """Over the last two axes. Neighbours are added in groups, and then the groups likewise."""
    while terms.shape[-2] > LONGEST_CHAIN:
        terms = _padded(terms, -2, LONGEST_CHAIN)
        terms = terms.reshape(*terms.shape[:-2], -1, LONGEST_CHAIN, _ABREAST).sum(-2)
    return terms.sum(-2).sum(-1)


def orthogonalised(
    vectors: Array, add_up: Callable[[Array], Array], floor: float = 0
) -> tuple[Array, Array]:
    """The modified Gram-Schmidt method: each vector in turn is taken out of all later ones.

    `add_up` sums a stack of products to inner products. A vector whose square has fallen to `floor`
    is passed over. Returns the vectors, and the inner products with each one at its turn.
    """
    numbers = jnp.arange(len(vectors), dtype=jnp.int32)

    def take_out(vectors: Array, k: Array) -> tuple[Array, Array]:
        own = materialize(lax.dynamic_index_in_dim(vectors, k, allow_negative_indices=False))
        products = materialize(add_up(vectors * own))
        square = lax.dynamic_index_in_dim(products, k, allow_negative_indices=False)
        shares = materialize(jnp.where((numbers > k) & (square > floor), products / square, 0))
        return vectors - jnp.expand_dims(shares, range(1, vectors.ndim)) * own, products

    return lax.scan(take_out, vectors, numbers)


def compressed(vectors: Array) -> Array:
    """k vectors of length k, whose inner products are those of these k vectors of any length.

    They are the columns of R in a QR factorisation. Unlike the products, they keep all digits of
    an ill-conditioned problem.
    """
    largest = abs(vectors).max(1, keepdims=True)
    sizes = materialize(jnp.where(largest > 0, largest, 1))  # so that no square overflows
    products = orthogonalised(in_blocks(vectors * materialize(1 / sizes)), sum_of_blocks)[1]
    lengths = jnp.sqrt(jnp.diagonal(products))
    return jnp.tril(jnp.where(lengths > 0, products.T / lengths, 0)) * sizes
