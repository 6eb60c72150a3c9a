"""The linear model of residuals around a point, in a size that does not depend on their number."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.least_squares import compressed, dot, inner_products
from jaxde.numerics.passes import with_firm_zeros


class Form(enum.Enum):
    PRODUCTS = enum.auto()  # their inner products, which are quick
    COLUMNS = enum.auto()  # short vectors with the same products, which have twice the digits


class Linearised(NamedTuple):
    """At the first of some points.

    If that is the only one, J is the Jacobian. Otherwise it holds the differences of the residuals:
    of D further points from the first, or of D points from D more.
    """

    matrix: Any  # the `Form` of D + 1 vectors: J's columns, and then the residuals
    sizes: Any  # by which each of them was divided first
    pattern: Any  # the correlations of residuals that lie one and two places apart
    count: Any  # of the residuals


def jacobian(residuals: Callable[[Array], Array], x: Array) -> Array:
    """With a row for each variable. It raises if JAX has no forward mode for them."""

    def along(direction: Array) -> Sequence[Array]:
        return [jax.jvp(residuals, (x,), (direction,))[1]]

    return jax.vmap(lambda axis: with_firm_zeros(along, axis)[0])(np.eye(len(x), dtype=x.dtype))


def _beside_slopes(rows: Any, dim: int, is_exact: bool, xp: Any) -> Any:
    """J and then the residuals. If it `is_exact`, `rows` has that; else those at each point."""
    if not is_exact:
        others = rows[dim + 1 :] if len(rows) > dim + 1 else rows[0]
        rows = xp.concatenate([rows[1 : dim + 1] - others, rows[:1]])
    return xp.where(abs(rows) < np.inf, rows, 0)


def _normalised(vectors: Any, xp: Any) -> tuple[Any, Any]:
    """So that no square overflows, whatever the variables' units."""
    largest = abs(vectors).max(1)
    sizes = xp.where(largest > 0, largest, 1)
    return vectors * (1 / sizes)[:, None], sizes


def of_rows(rows: Array, count: Array, dim: int, is_exact: bool, form: Form) -> Linearised:
    def reduced(rows: Array) -> tuple[Array, Array, Array]:
        vectors, sizes = _beside_slopes(rows, dim, is_exact, jnp), jnp.ones(dim + 1, rows.dtype)
        if form is Form.COLUMNS or rows.dtype == np.float32:  # in a descent it costs a tenth
            vectors, sizes = _normalised(vectors, jnp)
        r = vectors[-1]
        if form is Form.COLUMNS:
            return compressed(vectors), sizes, jnp.zeros(2, r.dtype)
        products = inner_products(vectors)
        lagged = dot(r[None], jnp.stack([jnp.pad(r, (0, lag))[lag:] for lag in (1, 2)]))
        return products, sizes, lagged / products[-1, -1]

    matrix, sizes, pattern = rewritten(reduced)(rows)
    return Linearised(matrix, sizes, pattern, count)


def on_the_host(rows: np.ndarray, dim: int, form: Form) -> Linearised:
    with np.errstate(all="ignore"):
        vectors, sizes = _normalised(_beside_slopes(rows, dim, False, np), np)
        r = vectors[-1]
        rest = sizes, np.array([r[1:] @ r[:-1], r[2:] @ r[:-2]]) / (r @ r), len(r)
    if form is Form.PRODUCTS:
        return Linearised(vectors @ vectors.T, *rest)
    columns = np.transpose(np.linalg.qr(vectors.T, "r"))
    return Linearised(np.pad(columns, [(0, 0), (0, dim + 1 - columns.shape[1])]), *rest)
