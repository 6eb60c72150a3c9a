"""Crossover: which coordinates a trial takes from its mutant."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.aliases import Number, Shape
from jaxde.numerics.hints import materialize
from jaxde.operators.draws import Draws

CROSSOVERS = ("bin", "exp", "eigen")
FORCING = ("always", "if_empty", "never")


def coin_flips(CR: Number, shape: Shape, draws: Draws) -> Array:
    """True with probability CR, which is resolved to 2^-16 and broadcasts against `shape`."""
    return draws.halfwords(*shape).astype(jnp.int32) < materialize(jnp.int32(jnp.round(CR * 65536)))


def binomial(flips: Array, start: Array, forced: str = "always") -> Array:
    """Tvrdík's eq. 3. `forced` says when coordinate `start` is taken regardless of its flip."""
    if forced == "never":
        return flips
    if forced == "if_empty":
        start = jnp.where(flips.any(1), -1, start)
    return flips | (jnp.arange(flips.shape[1], dtype=jnp.int32) == materialize(start)[:, None])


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


def binomial_crossover(
    target: Array, mutant: Array, CR: Number, draws: Draws, *, forced: str = "always"
) -> Array:
    """The trials: each coordinate comes from the mutant with probability CR, else from the target.

    Args:
        target: the population, of shape (N, D).
        mutant: a mutant for each member, of the same shape.
        CR: one rate, or one for each member. It is resolved to 2^-16.
        draws: the hook's random numbers.
        forced: when one random coordinate comes from the mutant regardless: "always", "if_empty"
            (if no other does) or "never".

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> x = jnp.zeros((4, 9))
        >>> trial = jaxde.operators.binomial_crossover(x, x + 1, 0, draws)
        >>> trial.sum(axis=1).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    forced = checks.choice("value of forced", forced, FORCING)
    mask = binomial_mask(_rates(CR, target, mutant), target.shape[1], draws, forced)
    return jnp.where(mask, mutant, target)


def exponential_crossover(target: Array, mutant: Array, CR: Number, draws: Draws) -> Array:
    """The trials: a run of adjacent coordinates comes from the mutant, the rest from the target.

    The run starts at a random coordinate, wraps round at the end, and grows by one more with
    probability CR. The arguments are those of `binomial_crossover`.
    """
    size, dim = target.shape
    flips = coin_flips(_rates(CR, target, mutant)[:, None], (size, dim), draws)
    return jnp.where(exponential(flips, draws.below(dim, size)), mutant, target)


def _rates(CR: Number, target: Array, mutant: Array) -> Array:
    if target.ndim != 2 or mutant.shape != target.shape or np.shape(CR) not in ((), (len(target),)):
        raise ValueError(
            "crossover needs targets and mutants of shape (N, D), and one CR or N of them, "
            f"not shapes {target.shape}, {mutant.shape} and {np.shape(CR)}"
        )
    return jnp.broadcast_to(CR, len(target))
