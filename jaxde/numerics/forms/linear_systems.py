"""Cholesky, LU and triangular solves, real or complex. These are plain formulas, for the rewrite.

Each makes one row of its result at a time. The rows of a *panel* are collected, and then taken off
the rest of the matrix in one product. Rows that are yet to come are zeros, so every step has the
same shapes, and the program does not grow with the matrix.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.hints import materialize, split_loop

T = TypeVar("T")

_PANEL = 8  # rows at most. The order of the sums depends on it.
_WORTH_HALVING = 96  # a Cholesky factor of this size drops its finished half, which changes no bit


def for_each_matrix(fun: Callable[..., T]) -> Callable[..., T]:
    """Maps a function over the leading axes of its operands, the first of which is a matrix."""

    @functools.wraps(fun)
    def mapped(*operands: Array, **params: Any) -> T:
        one: Callable[..., T] = functools.partial(fun, **params)
        for _ in range(operands[0].ndim - 2):
            one = jax.vmap(one)
        return one(*operands)

    return mapped


def _at(x: Array, index: Array, axis: int = 0) -> Array:
    return materialize(
        lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)
    )


def _with_row(x: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        x, materialize(row), index, 0, allow_negative_indices=False
    )


def _panels(rows: int) -> Array:
    """The row numbers, a panel at a time. Any beyond the last give results that are dropped."""
    count = max(-(-rows // _PANEL), 1)
    return jnp.arange(count * -(-rows // count), dtype=jnp.int32).reshape(count, -1)


def _each(step: Callable[[T, Array, Array], T], carry: T, panel: Array) -> T:
    """Applies `step(carry, place in the panel, row number)` to each row of a panel."""
    places = jnp.arange(len(panel), dtype=jnp.int32)
    return lax.scan(lambda carry, row: (step(carry, *row), None), carry, (places, panel))[0]


def _minus_product(a: Array, left: Array, right: Array) -> Array:
    return split_loop(a - left.T @ right)


def _upper_root(a: Array, panels: Array) -> Array:
    """The first rows of U, where a = U.T conj(U), from the upper triangle of a."""
    places = jnp.arange(len(a), dtype=jnp.int32)

    def take_panel(a: Array, panel: Array) -> tuple[Array, Array]:
        def add_row(done: Array, place: Array, j: Array) -> Array:
            row = materialize(_at(a, j) - _at(done, j, 1).conj() @ done)
            root = jnp.sqrt(_at(row, j).real)
            row = jnp.where(places > j, row / root, jnp.where(places == j, root, 0))
            return _with_row(done, place, row)

        done = _each(add_row, jnp.zeros((len(panel), len(a)), a.dtype), panel)
        return _minus_product(a, done.conj(), done), done

    first = panels[: len(panels) // 2] if len(a) >= _WORTH_HALVING else panels
    rest, rows = lax.scan(take_panel, a, first)
    if len(first) == len(panels):
        return lax.collapse(rows, 0, 2)[: len(a)]
    later = _upper_root(rest[first.size :, first.size :], panels[: -len(first)])
    return jnp.vstack([lax.collapse(rows, 0, 2), jnp.pad(later, [(0, 0), (first.size, 0)])])


@for_each_matrix
def cholesky(a: Array) -> Array:
    """L with a = L L*, from the lower triangle of a. It is NaN if a is not positive definite."""
    if not a.size:
        return a
    upper = _upper_root(a.T, _panels(len(a)))
    failed = a.dtype.type(complex(jnp.nan, jnp.nan) if jnp.iscomplexobj(a) else jnp.nan)
    return jnp.where((jnp.diagonal(upper).real > 0).all(), upper.T, failed)


def _forward_substitution(lower: Array, b: Array, unit_diagonal: bool) -> Array:
    panels, diagonal = _panels(len(b)), jnp.diagonal(lower)
    columns = jnp.pad(jnp.tril(lower, -1).T, [(0, panels.size - len(b)), (0, 0)])

    def take_panel(b: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, weights = own

        def add_row(x: Array, place: Array, j: Array) -> Array:
            row = _at(b, j) - _at(weights, j, 1) @ x
            return _with_row(x, place, row if unit_diagonal else row / _at(diagonal, j))

        x = _each(add_row, jnp.zeros((len(panel), b.shape[1]), b.dtype), panel)
        return _minus_product(b, weights, x), x

    x = lax.scan(take_panel, b, (panels, columns.reshape(*panels.shape, -1)))[1]
    return lax.collapse(x, 0, 2)[: len(b)]


@for_each_matrix
def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    if not b.size:
        return b
    a = a.conj() if conjugate_a else a
    if transpose_a == left_side:  # x a = b is the same as a.T x.T = b.T
        a, lower = a.T, not lower
    b = b if left_side else b.T
    if lower:
        x = _forward_substitution(a, b, unit_diagonal)
    else:
        x = _forward_substitution(a[::-1, ::-1], b[::-1], unit_diagonal)[::-1]
    return x if left_side else x.T


@for_each_matrix
def lu(a: Array) -> tuple[Array, Array, Array]:
    """Doolittle's method with partial pivoting: L and U in one matrix, the swaps, and the order.

    The rows are put in order only at the end. Until then, `order` says where each one is.
    """
    (rows, columns), count = a.shape, min(a.shape)
    places, across = (jnp.arange(n, dtype=jnp.int32) for n in a.shape)
    if not a.size:
        return a, places[:0], places
    State = tuple[Array, Array, Array, Array]

    def take_panel(carry: tuple[Array, Array], panel: Array) -> tuple[Any, tuple[Array, ...]]:
        a, order = carry

        def eliminate(state: State, row_in_panel: Array, j: Array) -> State:
            left, upper, swaps, order = state  # `left` is the transpose of L, without its diagonal
            column = materialize(_at(a, j, 1) - _at(upper, j, 1) @ left)
            sizes = jnp.where(places >= j, (abs(column.real) + abs(column.imag))[order], -1)
            place = jnp.where(j < count, jnp.argmax(sizes).astype(jnp.int32), count - 1)
            chosen = materialize(order[place])
            pivot = materialize(column[chosen])
            swapped = jnp.where(
                places == j, chosen, jnp.where(places == place, _at(order, j), order)
            )
            row = materialize(a[chosen]) - left[:, chosen] @ upper
            row = jnp.where(across > j, row, jnp.where(across == j, pivot, 0))
            return (
                _with_row(left, row_in_panel, column / jnp.where(pivot == 0, 1, pivot)),
                _with_row(upper, row_in_panel, row),
                jnp.where(panel == j, place, swaps),
                jnp.where(j < count, swapped, order),
            )

        left, upper = (jnp.zeros((len(panel), n), a.dtype) for n in a.shape)
        left, upper, swaps, order = _each(eliminate, (left, upper, panel, order), panel)
        return (_minus_product(a, left, upper), order), (left, upper, swaps)

    (_, order), parts = lax.scan(take_panel, (a, places), _panels(count))
    left, upper, swaps = (lax.collapse(part, 0, 2)[:count] for part in parts)
    lower = jnp.pad(left.T[order], [(0, 0), (0, columns - count)])
    upper = jnp.pad(upper, [(0, rows - count), (0, 0)])
    return jnp.where(jnp.tri(rows, columns, -1, bool), lower, upper), swaps, order
