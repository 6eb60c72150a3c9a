"""Searching a generous box, whose bounds lie powers of ten beyond the answer.

Evenly spread points then all fall where the objective is flat, and a step of a tenth of the box
leaps over the answer. A *zoomed* search draws each variable's order of magnitude instead, and takes
steps of that size. The variables stay linear, so they can still cross 0.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import pytree
from jaxde.operators.repair import clip, spread_over

_DEPTH = 1e-6  # of a bound: the smallest size that is drawn
_SMALL = 0.01  # of the box: even starts seldom come so near to 0
_NEGATIVE = 0.25  # the chance of that sign, since most quantities are positive
_OUTGROWN = 10  # a variable that has changed by this factor needs steps of another size


@pytree
class Window(Space):
    """The same box, but with steps that are measured in `reach`."""

    reach: Array

    @property
    def widths(self) -> Array:
        return self.reach


def _least_size(space: Space) -> Array:
    return abs(clip(jnp.zeros_like(space.low), space.low, space.high))


def spans_decades(space: Space) -> Array:
    """The real variables whose range comes near 0. A `Log` has its powers of ten already."""
    is_plain = ~space.held if space.logs is None else ~space.held & (space.logs.low == 0)
    return is_plain & (_least_size(space) < _SMALL * space.widths)


def is_tiny(space: Space, x: Array) -> Array:
    """The variables that are so small that their box looks generous."""
    return spans_decades(space) & (abs(x) < _SMALL * space.widths)


def spread(space: Space, unit: Array, zooms: Array) -> Array:
    """From the unit box to this one: evenly, or if it `zooms`, evenly in the logarithm of size."""
    negative = jnp.where(space.low < 0, jnp.where(space.high > 0, _NEGATIVE, 1), 0).astype(
        unit.dtype
    )
    is_negative = unit < negative
    share = jnp.where(is_negative, unit, 1 - unit) / jnp.where(is_negative, negative, 1 - negative)
    bound = jnp.where(is_negative, space.low, space.high)
    depth = jnp.maximum(jnp.log(_least_size(space) / abs(bound)), math.log(_DEPTH))
    sized = clip(bound * jnp.exp(share * depth), space.low, space.high)
    return jnp.where(zooms & spans_decades(space), sized, spread_over(space, unit))


def around(space: Space, x: Array, zooms: Array) -> Window:
    """For a search from x. If it `zooms`, each variable's steps follow its size there."""
    size = jnp.minimum(jnp.where(x == 0, _DEPTH * space.widths, abs(x)), space.widths)
    return Window(**vars(space), reach=jnp.where(zooms & spans_decades(space), size, space.widths))


def has_left(window: Window, x: Array) -> Array:
    """Whether a variable has become much larger or smaller than its zoomed steps were made for."""
    box = window.high - window.low
    has_shrunk = jnp.maximum(abs(x), _DEPTH * box) * _OUTGROWN < window.reach
    return ((window.reach < box) & (has_shrunk | (abs(x) > _OUTGROWN * window.reach))).any()
