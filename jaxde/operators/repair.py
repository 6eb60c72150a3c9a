"""Bound repair: bringing a trial's stray coordinates back into the box."""

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.arithmetic import div
from jaxde.numerics.hints import fence, flush, handwritten, stored
from jaxde.numerics.random import Draws
from jaxde.operators.box import Space

REPAIRS = ("mirror", "midpoint", "clip", "redraw")


def repair(kind: str, trial: Array, parent: Array, space: Space, draws: Draws) -> Array:
    low, high = space.low, space.high
    if kind == "mirror":
        return mirror(trial, low, high)
    if kind == "midpoint":
        bound = clip(trial, low, high)
        return jnp.where(bound == trial, trial, clip((bound + parent) * 0.5, low, high))
    if kind == "redraw":
        inside = (low <= trial) & (trial <= high)
        return jnp.where(inside, trial, spread_over(space, draws.uniform(*trial.shape)))
    return clip(trial, low, high)


def clip(x: Array, low: Array, high: Array) -> Array:
    """Unlike `jnp.clip`, this lets no NaN through."""
    return jnp.where(x > low, jnp.where(x < high, x, high), low)


def spread_over(space: Space, unit: Array) -> Array:
    return clip(space.low + unit * (space.high - space.low), space.low, space.high)


@handwritten
def mirror(x: Array, low: Array, high: Array) -> Array:
    """Reflects at the bounds until inside: whole round trips are taken off, which leaves one."""
    period, centre = fence(2 * (high - low)), fence(0.5 * (low + high))
    period, frequency, centre = stored(jnp.stack([period, div(1, period), centre]))
    x = flush(x - fence(jnp.round(flush(x - centre) * frequency) * period))
    nearest = clip(x, low, high)
    return clip(flush(nearest + flush(nearest - x)), low, high)
