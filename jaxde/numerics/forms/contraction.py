"""Matrix products of any size, with each sum in the order of `arithmetic.total`.

The work is a primitive of its own, so that it is laid out only once all batch axes are known. A
`vmap` over points then turns many products with one matrix into a single large one. That is made
in tiles, whose memory does not grow with the product. No layout or tiling changes a bit.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike

from jaxde.numerics.arithmetic import LONGEST_CHAIN, mul, plus_zero, total
from jaxde.numerics.hints import fence, flush, lowered_afresh, materialize
from jaxde.numerics.loops import SHORT_ROW, VECTOR, transposed, widened

_TILE_ON_CPU, _TILE_ELSEWHERE = 2**16, 2**24  # partial sums in memory at once
_LEVELS_IN_A_LOOP = 3  # of the tree of sums


def dot_general(
    a: Array,
    b: Array,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    preferred_element_type: DTypeLike | None,
    **_: object,
) -> Array:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [axis for axis in range(a.ndim) if axis not in (*a_summed, *a_batch)]
    b_free = [axis for axis in range(b.ndim) if axis not in (*b_summed, *b_batch)]

    def grouped(x: Array, *groups: Sequence[int]) -> Array:
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        x = jnp.asarray(x, preferred_element_type or jnp.result_type(a, b))
        return x.transpose([axis for group in groups for axis in group]).reshape(sizes)

    left, right = grouped(a, a_batch, a_free, a_summed), grouped(b, b_batch, b_summed, b_free)
    shape = [*(a.shape[axis] for axis in (*a_batch, *a_free)), *(b.shape[axis] for axis in b_free)]
    return contraction_p.bind(left, right).reshape(shape)


def dot_from_zero(a: Array, b: Array, **params: Any) -> Array:
    """JAX starts a sum of several products from 0, so that it is never -0."""
    (summed, _), _ = params["dimension_numbers"]
    product = dot_general(a, b, **params)
    return plus_zero(product) if math.prod(a.shape[axis] for axis in summed) > 1 else product


def _sum(a: Array, b: Array) -> Array:
    return flush(a + b)


def _sums_of_products(a: Array, b: Array, axis: int) -> Array:
    """`total(mul(a, b), axis)` of arrays that broadcast. The products are never stored."""
    factors: Sequence[Array] = (a, b)
    lengths, leftovers = [a.shape[axis]], []

    def terms(level: int, start: int, count: int) -> Array:
        """Some of the sums that remain after `level` halvings of what is in memory."""
        if level:
            second = terms(level - 1, start + lengths[level], count)
            return _sum(terms(level - 1, start, count), second)
        return functools.reduce(
            mul, (lax.slice_in_dim(x, start, start + count, 1, axis) for x in factors)
        )

    while lengths[-1] > LONGEST_CHAIN:
        if lengths[-1] % 2:
            leftovers.append(terms(len(lengths) - 1, lengths[-1] - 1, 1))
        lengths.append(lengths[-1] // 2)
        if len(lengths) > _LEVELS_IN_A_LOOP or lengths[-1] <= LONGEST_CHAIN:
            factors, lengths = [materialize(terms(len(lengths) - 1, 0, lengths[-1]))], lengths[-1:]
    chain = [terms(0, k, 1) for k in range(lengths[0])]
    return fence(functools.reduce(_sum, chain + leftovers)).squeeze(axis)


def _tiled(budget: int, a: Array, b: Array) -> Array:
    """The products of stacks of shapes (B, M, K) and (B, K, N). The innermost loop must be long."""
    (rows, count), columns = a.shape[1:], b.shape[2]
    if not a.size or not b.size:
        return jnp.matmul(a, b)
    if (
        rows * columns > 1
        and columns < SHORT_ROW
        and count > max(LONGEST_CHAIN, 4 * columns**2, rows // 8)
    ):
        return _in_tiles(budget, materialize(a)[:, :, None], transposed(b)[:, None], 3)
    if columns >= VECTOR:
        b = widened(b) if columns < 2 * SHORT_ROW else materialize(b)
        return _in_tiles(budget, materialize(a)[..., None], b[:, None], 2)[..., :columns]
    if rows >= SHORT_ROW and (columns > 1 or count > LONGEST_CHAIN):
        return _tiled(budget, transposed(b), transposed(a)).swapaxes(1, 2)
    return total(mul(a[..., None], b[:, None]), 2)


def _in_tiles(budget: int, a: Array, b: Array, axis: int) -> Array:
    """`_sums_of_products`, with the other axes cut into tiles from the outermost in."""
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    stored = math.prod(shape) // 2**_LEVELS_IN_A_LOOP if shape[axis] > LONGEST_CHAIN else 0
    outer = next((i for i, n in enumerate(shape) if i != axis and n > 1), None)
    if stored <= budget or outer is None:
        return _sums_of_products(a, b, axis)
    length = shape[outer]
    most = max(budget * length // stored, SHORT_ROW * 4 if outer == len(shape) - 1 else 1)
    tiles = -(-length // most)
    if tiles == 1:
        return _sums_of_products(a, b, axis)
    size = -(-length // tiles)

    def add_tile(number: Array, result: Array) -> Array:
        # The last tile is moved back to fit, and so repeats some of the one before.
        start = jnp.minimum(number * size, length - size)
        left, right = (
            materialize(lax.dynamic_slice_in_dim(x, start, size, outer))
            if x.shape[outer] > 1
            else x
            for x in (a, b)
        )
        tile = materialize(_in_tiles(budget, left, right, axis))
        return lax.dynamic_update_slice_in_dim(result, tile, start, outer - (outer > axis))

    blank = jnp.zeros(shape[:axis] + shape[axis + 1 :], a.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(tiles), add_tile, blank)


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    """A new axis joins the stack if both operands have it, and else the rows of the first."""
    (a, b), (a_axis, b_axis) = operands, axes
    if a_axis is None:
        assert b_axis is not None
        flipped = jnp.moveaxis(b, b_axis, 0).mT, a.mT
        return _batched(flipped, (0, None))[0].swapaxes(2, 3), 1
    if b_axis is None:
        a = jnp.moveaxis(a, a_axis, 1)
        return contraction_p.bind(lax.collapse(a, 1, 3), b).reshape(*a.shape[:3], b.shape[2]), 1
    a, b = jnp.moveaxis(a, a_axis, 0), jnp.moveaxis(b, b_axis, 0)
    result = contraction_p.bind(lax.collapse(a, 0, 2), lax.collapse(b, 0, 2))
    return result.reshape(*a.shape[:3], b.shape[3]), 0


contraction_p = Primitive("jaxde_contraction")
contraction_p.def_impl(functools.partial(_tiled, _TILE_ELSEWHERE))
contraction_p.def_abstract_eval(lambda a, b: a.update(shape=(*a.shape[:2], b.shape[2])))
mlir.register_lowering(contraction_p, lowered_afresh(functools.partial(_tiled, _TILE_ELSEWHERE)))
mlir.register_lowering(
    contraction_p, lowered_afresh(functools.partial(_tiled, _TILE_ON_CPU)), platform="cpu"
)
batching.primitive_batchers[contraction_p] = _batched
ad.defjvp(contraction_p, lambda da, a, b: jnp.matmul(da, b), lambda db, a, b: jnp.matmul(a, db))
