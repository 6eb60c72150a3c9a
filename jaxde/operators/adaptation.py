"""Drawing F and CR around remembered means, and the means of those that succeeded."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.hints import materialize, split_loop
from jaxde.operators.draws import Draws


def draw_F(centre: Array, draws: Draws) -> Array:
    """An F for each element of `centre`, as JADE and SHADE draw it.

    F follows a Cauchy distribution of scale 0.1 around its centre. Values up to 0 are drawn
    again, and values above 1 become 1.

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> F = jaxde.operators.draw_F(jnp.full(100, 0.5), draws)
        >>> bool(F.min() > 0), bool(F.max() <= 1)
        (True, True)
    """
    # Inverting the distribution of the positive values saves drawing again.
    centre = materialize(centre)
    lowest = materialize(-jnp.arctan(10 * centre))
    angle = split_loop(lowest + draws.uniform(*centre.shape) * (math.pi / 2 - lowest))
    F = centre + 0.1 * jnp.tan(angle)
    return materialize(jnp.where((angle < 1.5) & (F < 1), jnp.maximum(F, 1e-6), 1))


def draw_CR(centre: Array, draws: Draws) -> Array:
    """A CR for each element of `centre`, as JADE and SHADE draw it.

    CR is normal with deviation 0.1 around its centre, and clipped to [0, 1]. A negative centre
    always gives 0, which is L-SHADE's terminal value.
    """
    centre = materialize(centre)
    CR = jnp.clip(centre + 0.1 * draws.normal(*centre.shape), 0, 1)
    return materialize(jnp.where(centre < 0, 0, CR))


def lehmer_mean(values: Array, weights: Array) -> Array:
    """Σ w v² / Σ w v along the last axis. It is NaN if no value with a weight is positive.

    Example:
        >>> float(jaxde.operators.lehmer_mean(jnp.array([1.0, 3, 9]), jnp.array([1, 1, 0])))
        2.5
    """
    return (weights * values**2).sum(-1) / (weights * values).sum(-1)


def gain_weights(gain: Array, improved: Array) -> Array:
    """SHADE's weight of each trial, given `selection.gain` and `selection.improved`.

    Weights are in proportion to the gains, and the largest is 1. If no gain can be measured, as
    when the parents were NaN, each improvement has weight 1. Other trials have weight 0.
    """
    largest = gain.max()
    return materialize(jnp.where(largest > 0, gain / largest, improved.astype(gain.dtype)))
