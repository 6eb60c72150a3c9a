"""The linear model of residuals around a point, in a size that does not depend on their number."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.gram_schmidt import compressed
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.passes import with_firm_zeros


class Linearised(NamedTuple):
    """At the first of some points.

    If that is the only one, J is the Jacobian. Otherwise it holds the differences of the residuals:
    of D further points from the first, or of D points from D more.
    """

    columns: Any  # D + 1 vectors with the inner products of J's columns and of the residuals
    count: Any  # of the residuals


def jacobian(residuals: Callable[[Array], Array], x: Array) -> Array:
    """With a row for each variable. It raises if JAX has no forward mode for them."""

    def along(direction: Array) -> Sequence[Array]:
        return [jax.jvp(residuals, (x,), (direction,))[1]]

    return jax.vmap(lambda axis: with_firm_zeros(along, axis)[0])(np.eye(len(x), dtype=x.dtype))


def _beside_slopes(rows: Any, dim: int, is_exact: bool, xp: Any) -> Any:
    """`rows` has the residuals at the first point, and below them J or those at the others."""
    slopes = rows[1 : dim + 1]
    if not is_exact:
        slopes = slopes - (rows[dim + 1 :] if len(rows) > dim + 1 else rows[0])
    vectors = xp.concatenate([slopes, rows[:1]])
    return xp.where(xp.isfinite(vectors), vectors, 0)


def of_rows(rows: Array, count: Array, dim: int, is_exact: bool) -> Linearised:
    columns = rewritten(lambda rows: compressed(_beside_slopes(rows, dim, is_exact, jnp)))(rows)
    return Linearised(columns, count)


def on_the_host(rows: np.ndarray, dim: int) -> Linearised:
    with np.errstate(all="ignore"):
        triangle = np.linalg.qr(_beside_slopes(rows, dim, False, np).T, "r")
    columns = np.zeros((dim + 1, dim + 1))
    columns[:, : len(triangle)] = triangle.T
    return Linearised(columns, rows.shape[1])
