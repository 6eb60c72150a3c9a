"""Drawing F and CR around remembered means, and the means of those that succeeded."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.hints import parted, stored
from jaxde.numerics.random import Draws


def draw_F(centre: Array, draws: Draws) -> Array:
    """Cauchy of scale 0.1, given that it is positive, and capped at 1. Inversion saves redraws."""
    centre = stored(centre)
    lowest = stored(-jnp.arctan(10 * centre))
    angle = parted(lowest + draws.uniform(*centre.shape) * (math.pi / 2 - lowest))
    F = centre + 0.1 * jnp.tan(angle)
    return stored(jnp.where((angle < 1.5) & (F < 1), jnp.maximum(F, 1e-6), 1))


def draw_CR(centre: Array, draws: Draws) -> Array:
    """Normal of deviation 0.1, clipped to [0, 1]. A negative centre is terminal, and gives 0."""
    centre = stored(centre)
    CR = jnp.clip(centre + 0.1 * draws.normal(*centre.shape), 0, 1)
    return stored(jnp.where(centre < 0, 0, CR))


def lehmer_mean(values: Array, weights: Array) -> Array:
    """Σ w v² / Σ w v along the last axis. NaN if no weighted value is positive."""
    return (weights * values**2).sum(-1) / (weights * values).sum(-1)


def gain_weights(gain: Array, improved: Array) -> Array:
    """In proportion to the gains, or equal if none can be measured, as after a NaN."""
    largest = gain.max()
    return stored(jnp.where(largest > 0, gain / largest, improved.astype(gain.dtype)))
