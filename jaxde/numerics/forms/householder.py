"""QR by Householder's reflections, stored as LAPACK does. Plain formulas, for the rewrite.

Reflection j is I - tau v v*, where v has j zeros, a one, and then column j below the diagonal.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.forms.linear_systems import for_each_matrix
from jaxde.numerics.hints import materialize


def _reflect(v: Array, tau: Array, a: Array) -> Array:
    return a - v[:, None] * materialize(tau * (v.conj() @ a))


@for_each_matrix
def factorise(a: Array) -> tuple[Array, Array]:
    """R with the reflections' vectors below it, and their factors tau."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in a.shape)
    if not a.size:
        return a, jnp.zeros(0, a.dtype)

    def reflect_column(a: Array, j: Array) -> tuple[Array, Array]:
        x = jnp.where(rows >= j, a[:, j], 0)
        alpha, scale = x[j], abs(x).max()
        is_done = ~((rows > j) & (x != 0)).any() & (alpha.imag == 0)
        beta = -jnp.copysign(scale * jnp.sqrt(jnp.sum((abs(x) / scale) ** 2)), alpha.real)
        tau = jnp.where(is_done, 0, (beta - alpha) / beta)
        v = materialize(jnp.where(rows == j, 1, jnp.where(is_done, 0, x / (alpha - beta))))
        column = jnp.where(rows > j, v, jnp.where((rows == j) & ~is_done, beta, a[:, j]))
        kept = jnp.where(columns == j, column[:, None], a)
        return jnp.where(columns > j, _reflect(v, tau.conj(), a), kept), tau

    return lax.scan(reflect_column, a, columns[: min(a.shape)])


@for_each_matrix
def times_q(a: Array, taus: Array, c: Array, *, left: bool, transpose: bool) -> Array:
    """Q c or c Q, or those with Q* if `transpose`."""
    if not left:
        return times_q(a, taus, c.conj().T, left=True, transpose=not transpose).conj().T
    count = len(taus)
    vectors = jnp.tril(a[:, :count], -1) + jnp.eye(len(a), count, dtype=a.dtype)
    reflections = vectors.T, taus.conj() if transpose else taus
    return lax.scan(lambda c, r: (_reflect(*r, c), None), c, reflections, reverse=not transpose)[0]


@for_each_matrix
def product(a: Array, taus: Array) -> Array:
    """The first columns of Q, as many as `a` has."""
    return times_q(a, taus, jnp.eye(len(a), a.shape[1], dtype=a.dtype), left=True, transpose=False)


@for_each_matrix
def qr(a: Array, *, full_matrices: bool, **_: object) -> tuple[Array, Array]:
    packed, taus = factorise(a)
    count = len(a) if full_matrices else len(taus)
    q = times_q(packed, taus, jnp.eye(len(a), count, dtype=a.dtype), left=True, transpose=False)
    return q, jnp.triu(packed[:count])
