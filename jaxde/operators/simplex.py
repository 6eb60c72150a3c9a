"""Reflection in a random simplex, as controlled random search makes its trials."""

import jax.numpy as jnp
from jax import Array

from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import materialize
from jaxde.operators.donors import per_member, rows, subset
from jaxde.operators.draws import Draws


def pick_simplex(size: int, dim: int, best: Array, with_best: Array, draws: Draws) -> Array:
    """A row of D + 1 distinct members for each trial. Where `with_best`, the best is among them."""
    simplex = subset(draws.words(dim + 1, len(with_best)), size)
    lacks_best = with_best & (simplex != best).all(1)
    place = jnp.where(lacks_best, draws.below(dim + 1, len(with_best)), -1)
    is_place = jnp.arange(dim + 1, dtype=jnp.int32) == place[:, None]
    return materialize(jnp.where(is_place, best, simplex))


def reflect(x: Array, fitness: Fitness, simplex: Array, Z: Array) -> Array:
    """g + Z (g - x_H), where x_H is the worst vertex and g the centroid of the others."""
    worst = jnp.take_along_axis(simplex, rows(fitness, simplex).worst()[:, None], 1)[:, 0]
    highest = materialize(rows(x, worst))
    to_centroid = materialize(sum(rows(x, vertex) - highest for vertex in simplex.T)) / x.shape[1]
    return highest + per_member(1 + Z) * to_centroid
