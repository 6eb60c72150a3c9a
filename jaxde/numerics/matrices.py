"""The product of small matrices, with its terms added in one fixed order.

It is a primitive, so that tracing sees one operation, and each platform gets a loop that suits it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxde.numerics.arithmetic import LONGEST_CHAIN, Binary, add
from jaxde.numerics.hints import fence, flush, lowered_afresh, materialize
from jaxde.numerics.loops import widened

_SHORT_CHAIN = 11


def matrix_product(a: Array, b: Array) -> Array:
    """`a @ b` for small matrices. The terms are added as they are made, and never stored.

    Each group of `LONGEST_CHAIN` terms is added from left to right, and the groups from the right.
    For speed, both should be in memory.
    """
    return product_p.bind(a, b)


def _in_groups(chain: Binary, a: Array, b: Array) -> Array:
    rows, terms = a.shape
    groups, rest = divmod(terms, LONGEST_CHAIN)
    end = terms - rest
    sums: list[Array] = []
    if groups:
        left = a[:, :end].reshape(rows, groups, LONGEST_CHAIN)
        sums.extend(jax.vmap(chain, (1, 0))(left, b[:end].reshape(groups, -1, b.shape[1])))
    if rest:
        sums.append(chain(a[:, end:], b[end:]))
    return functools.reduce(lambda later, earlier: add(earlier, later), sums[::-1])


def _chain(a: Array, b: Array) -> Array:
    terms = fence(a[:, :, None] * b)
    chain = [lax.index_in_dim(terms, k, 1, keepdims=False) for k in range(len(b))]
    return functools.reduce(lambda so_far, term: flush(so_far + term), chain)


def _chain_on_cpu(a: Array, b: Array) -> Array:
    """Each sum waits for the last. A CPU overlaps several chains only if they are cut short."""
    pieces = np.array_split(np.arange(len(b)), -(-len(b) // _SHORT_CHAIN))
    columns, b = b.shape[1], widened(b)
    result: Any = None
    for number, piece in enumerate(pieces):
        for k in piece.tolist():
            term = fence(lax.slice_in_dim(a, k, k + 1, axis=1) * lax.slice_in_dim(b, k, k + 1))
            result = term if result is None else flush(result + term)
        # In another shape than the piece before, so that the loop does not overwrite its input.
        result = materialize(result[None])[0] if number % 2 else materialize(result)
    return result[:, :columns]


def _stacked(chain: Binary, a: Array, b: Array) -> Array:
    """Of two stacks of matrices, whose leading axes are alike."""
    product: Binary = functools.partial(_in_groups, chain)
    for _ in range(a.ndim - 2):
        product = jax.vmap(product)
    return product(a, b)


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(matrix.shape[axis] for matrix, axis in pairs if axis is not None)
    return product_p.bind(*(batching.bdim_at_front(m, axis, size) for m, axis in pairs)), 0


product_p = Primitive("jaxde_matrix_product")
product_p.def_impl(functools.partial(_stacked, _chain))
product_p.def_abstract_eval(lambda a, b: a.update(shape=(*a.shape[:-1], b.shape[-1])))
mlir.register_lowering(product_p, lowered_afresh(functools.partial(_stacked, _chain)))
mlir.register_lowering(
    product_p, lowered_afresh(functools.partial(_stacked, _chain_on_cpu)), platform="cpu"
)
batching.primitive_batchers[product_p] = _batched
ad.defjvp(product_p, lambda da, a, b: jnp.matmul(da, b), lambda db, a, b: jnp.matmul(a, db))
