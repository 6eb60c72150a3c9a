"""Crossover along the population's principal axes (Wang, Li, Huang and Li 2014).

The axes are tracked by a few Jacobi rotations per generation, on a fixed schedule: unlike a
library's eigensolver, that gives the same bits everywhere, and it costs O(D²) per round.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.aliases import Number
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import materialize
from jaxde.numerics.loops import blend, transposed
from jaxde.numerics.matrices import matrix_product
from jaxde.operators.donors import rows

LARGEST_DIM = 50  # above it, eigenvector crossover is binomial


class Axes(NamedTuple):
    """Lengths are in widths of the box, so that the variables' units do not matter."""

    basis: Array  # orthonormal rows
    covariance: Array  # in that basis, with a trace of at most 1

    @classmethod
    def start(cls, like: Array) -> "Axes":
        identity = jnp.eye(like.shape[1], dtype=like.dtype)
        return cls(identity, identity / like.shape[1])

    def _into(self, vectors: Array, space: Space) -> Array:
        scaled = materialize(vectors * materialize(1 / space.widths))
        return matrix_product(scaled, transposed(self.basis))

    def _out_of(self, vectors: Array, space: Space) -> Array:
        return matrix_product(materialize(vectors), self.basis) * space.widths

    def cross(self, mask: Array, step: Array, space: Space) -> Array:
        """The part of each step along the axes that its row of `mask` picks."""
        along = self._into(step, space)
        return self._out_of(blend(mask, along, jnp.zeros_like(along)), space)

    def shape(self, white: Array, space: Space) -> Array:
        """Turns rows of independent unit variance into rows with this covariance."""
        deviations = materialize(jnp.sqrt(abs(_diagonal(self.covariance))))
        return self._out_of(white * deviations, space)

    def learn(self, deviations: Array, space: Space, rate: Number, rounds: int) -> "Axes":
        """Blends in the shape of these rows, and turns the basis toward its eigenvectors."""
        y = self._into(deviations, space)
        sample = matrix_product(y.T, y)
        trace = _diagonal(sample).sum()
        usable = (trace > 1e6 * float(jnp.finfo(y.dtype).tiny)) & (trace < jnp.inf)
        blended = (1 - rate) * self.covariance + materialize(rate / trace) * sample
        axes = Axes(self.basis, jnp.where(usable, blended, self.covariance))
        return lax.scan(lambda axes, _: (_jacobi_round(axes), None), axes, length=rounds)[0]


def cross_along(axes: Axes | None, rotated: Array, mask: Array, step: Array, space: Space) -> Array:
    """The part of each step that `mask` picks: along `axes` where `rotated`, else by coordinate."""
    step, mask = materialize(step), materialize(mask)
    plain = blend(mask, step, jnp.zeros_like(step))
    return plain if axes is None else blend(rotated[:, None], axes.cross(mask, step, space), plain)


def _diagonal(matrix: Array) -> Array:
    return matrix.ravel()[:: len(matrix) + 1]


def _jacobi_round(axes: Axes) -> Axes:
    """Decorrelates each axis i from axis D - 1 - i, then moves on as in a round robin."""
    basis, covariance = axes
    dim = len(basis)
    index = np.arange(dim, dtype=np.int32)
    variances, shared = _diagonal(covariance), _diagonal(covariance[::-1])
    gap, shared = variances[::-1] - variances, shared + shared[::-1]
    side = jnp.where(gap == 0, np.sign(dim - 1 - 2 * index).astype(gap.dtype), jnp.sign(gap))
    tangent = jnp.where(shared == 0, 0, side * jnp.sign(shared)) / (
        abs(gap / shared) + jnp.sqrt(1 + (gap / shared) ** 2)
    )
    tangent = materialize(jnp.where(jnp.isfinite(tangent), tangent, 0))
    cos = materialize(1 / jnp.sqrt(1 + tangent**2))
    order = np.roll(index, 1) if dim % 2 else np.append(np.roll(index[:-1], 1), index[-1])
    cos, sin = materialize(rows(jnp.stack([cos, cos * tangent], 1), order)).T[:, :, None]

    def turned(matrix: Array) -> Array:
        return materialize(cos * rows(matrix, order) - sin * rows(matrix, dim - 1 - order))

    return Axes(turned(basis), turned(transposed(turned(covariance))))
