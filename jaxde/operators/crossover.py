"""Crossover: which coordinates a trial takes from its mutant."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws

CROSSOVERS = ("bin", "exp", "eigen")
FORCING = ("always", "if_empty", "never")


def coin_flips(CR: Any, shape: tuple[int, ...], draws: Draws) -> Array:
    """True with probability CR, which is resolved to 2^-16 and broadcasts against `shape`."""
    return draws.halfwords(*shape).astype(jnp.int32) < stored(jnp.int32(jnp.round(CR * 65536)))


def binomial(flips: Array, start: Array, forced: str = "always") -> Array:
    """Tvrdík's eq. 3. `forced` says when coordinate `start` is taken regardless of its flip."""
    if forced == "never":
        return flips
    if forced == "if_empty":
        start = jnp.where(flips.any(1), -1, start)
    return flips | (jnp.arange(flips.shape[1], dtype=jnp.int32) == stored(start)[:, None])


def exponential(flips: Array, start: Array) -> Array:
    """A run of coordinates from `start`, wrapping round, that goes on until a flip fails."""
    dim = flips.shape[1]
    place = jnp.arange(dim, dtype=jnp.int32)
    length = 1 + jnp.where(flips, dim, place).min(1)
    offset = place - start[:, None]
    return jnp.where(offset < 0, offset + dim, offset) < length[:, None]


def binomial_mask(CR: Array, dim: int, draws: Draws, forced: str = "always") -> Array:
    """The binomial mask for one rate per member."""
    flips = coin_flips(CR[:, None], (len(CR), dim), draws)
    return binomial(flips, draws.below(dim, len(CR)), forced)
