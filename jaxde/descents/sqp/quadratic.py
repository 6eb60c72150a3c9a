"""The multipliers of a convex quadratic programme, by the dual method of Goldfarb and Idnani.

To minimise g·d + d·H⁻¹d / 2 with low ≤ A d ≤ high, take d = -H (g + Aᵀλ). Then A d = v - M λ, with
v = -A H g and M = A H Aᵀ. The method pivots on M, so that an active row holds its λ and any other
row its A d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.trees import choose

_DEPENDENT = {"float64": 1e-12, "float32": 1e-5}  # the share of its pivot that such a row keeps


class Solution(NamedTuple):
    multipliers: Array
    side: Array  # of each row: 1 if it is held at `high`, -1 at `low`, and else 0
    excess: Array  # positive for a row that could not be met together with the others


class _Tableau(NamedTuple):
    T: Array
    v: Array
    multipliers: Array
    side: Array
    skipped: Array
    entering: Array  # the row whose multiplier is growing, or -1
    pivots: Array


def _pivoted(T: Array, k: Array) -> Array:
    is_k = jnp.arange(len(T), dtype=jnp.int32) == k
    row, column = jnp.where(is_k, 1, T[k]) / T[k, k], T[:, k]
    rest = jnp.where(is_k, 0, T) - column[:, None] * row
    return jnp.where(is_k[:, None], row, rest)


def solve(
    M: Array, v: Array, low: Array, high: Array, tolerance: Array, stride: int = 1
) -> Solution:
    """Meets the most violated row, frees those whose multipliers fall to zero, and repeats.

    Its loop is tested after every `stride` pivots, which changes no bit.
    """
    index, least = jnp.arange(len(v), dtype=jnp.int32), _DEPENDENT[v.dtype.name]

    def excess(at: _Tableau) -> Array:
        return jnp.maximum(at.v - high, low - at.v)

    def violated(at: _Tableau) -> Array:
        return (at.side == 0) & ~at.skipped & (excess(at) > tolerance)

    def pivot(at: _Tableau) -> _Tableau:
        worst = jnp.argmax(jnp.where(violated(at), excess(at), -1)).astype(jnp.int32)
        p = jnp.where(at.entering < 0, worst, at.entering)
        sign = jnp.where(at.v[p] > high[p], 1, -1).astype(v.dtype)
        rate, curvature = -sign * at.T[:, p], at.T[p, p]
        to_meet = jnp.where(curvature > least * M[p, p], excess(at)[p] / curvature, jnp.inf)
        to_free = jnp.where(at.side * rate < -least, abs(at.multipliers / rate), jnp.inf)
        leaving = jnp.argmin(to_free).astype(jnp.int32)
        enters = to_meet <= to_free[leaving]
        k, t = jnp.where(enters, p, leaving), jnp.where(enters, to_meet, to_free[leaving])
        is_stuck = ~(t < jnp.inf)
        t, turns = jnp.where(is_stuck, 0, t), (index == k) & ~is_stuck
        growth = jnp.where(at.side != 0, rate, jnp.where(index == p, sign, 0))
        return _Tableau(
            T=jnp.where(is_stuck, at.T, _pivoted(at.T, k)),
            v=jnp.where(at.side == 0, at.v + t * rate, at.v),
            multipliers=jnp.where(turns & ~enters, 0, at.multipliers + t * growth),
            side=jnp.where(turns, jnp.where(enters, sign, 0), at.side),
            skipped=at.skipped | (is_stuck & (index == p)),
            entering=jnp.where(enters | is_stuck, -1, p),
            pivots=at.pivots + 1,
        )

    def goes_on(at: _Tableau) -> Array:
        return violated(at).any() & (at.pivots < 4 * len(v))

    def several(at: _Tableau) -> _Tableau:
        count = min(stride, len(v))
        return lax.fori_loop(0, count, lambda _, at: choose(goes_on(at), pivot(at), at), at)

    zeros = jnp.zeros_like(v)
    first = _Tableau(M, v, zeros, zeros, zeros != 0, jnp.int32(-1), jnp.int32(0))
    if stride == 1:
        end = lax.while_loop(goes_on, pivot, first)
    else:
        end = lax.while_loop(goes_on, several, several(first))
    return Solution(end.multipliers, end.side, jnp.where(end.side == 0, excess(end), 0))
