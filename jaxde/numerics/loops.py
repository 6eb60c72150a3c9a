"""Ways to write an elementwise loop over a population so that a CPU runs it well.

None changes a bit. LLVM vectorises a loop of under 16 passes only if whole vectors fill it. A
longer formula over such short rows then runs one element at a time, and each select is a branch.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import integer_type
from jaxde.numerics.hints import already_portable, either, hidden, materialize

SHORT_ROW, VECTOR = 16, 4


def over_all_elements(fun: Callable[..., Array], *operands: Array) -> Array:
    """`fun(*operands)`, elementwise with broadcasting. Short rows are joined into one long loop."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, operands))
    if shape[-1] >= SHORT_ROW or shape[-1] % VECTOR == 0:
        return fun(*operands)

    def joined(*operands: Array) -> Array:
        flat = (materialize(jnp.broadcast_to(operand, shape)).ravel() for operand in operands)
        return materialize(fun(*flat)).reshape(shape)

    return either(joined, fun, *operands)


def widened(matrix: Array) -> Array:
    """The matrix in memory, with columns of zeros added until its rows are whole vectors."""
    return materialize(
        jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, -matrix.shape[-1] % VECTOR)])
    )


def transposed(matrix: Array) -> Array:
    """The transpose, in memory. It is stored flat, or XLA would only relabel the axes."""
    return materialize(matrix.mT.ravel()).reshape(matrix.mT.shape)


@already_portable
def blend(condition: Array, if_true: Array, if_false: Array) -> Array:
    """`jnp.where` of floats without a branch, for a condition that the processor cannot predict."""
    integer = integer_type(if_true.dtype)
    a, b = (lax.bitcast_convert_type(side, integer) for side in (if_true, if_false))
    return lax.bitcast_convert_type(
        b ^ ((a ^ b) & hidden(-condition.astype(integer))), if_true.dtype
    )
