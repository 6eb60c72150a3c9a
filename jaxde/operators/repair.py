"""Bound repair: bringing a trial's stray coordinates back into the box."""

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.aliases import Number
from jaxde.inputs.space.space import Space
from jaxde.numerics.arithmetic import div
from jaxde.numerics.hints import already_portable, fence, flush, materialize, when
from jaxde.numerics.loops import over_all_elements
from jaxde.operators.draws import Draws

REPAIRS = ("mirror", "midpoint", "clip", "redraw")


def repair_bounds(
    trial: Array, parent: Array, space: Space, draws: Draws, *, method: str = "mirror"
) -> Array:
    """The trials with each coordinate inside the box, as `propose` must return them.

    Args:
        trial: points of shape (N, D), such as mutants or trials.
        parent: the population that they were made from.
        space: the box, which is `state.space`.
        draws: the hook's random numbers.
        method: where a coordinate beyond a bound goes. "mirror" reflects it at the bounds,
            "midpoint" puts it half-way between the bound and the parent, "clip" puts it on the
            bound, and "redraw" anywhere in its range.

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> space, x = jaxde.operators.Space.of([(0, 4)], "float32"), jnp.array([[3.0]])
        >>> for method in ("mirror", "midpoint", "clip"):
        ...     print(jaxde.operators.repair_bounds(x + 2, x, space, draws, method=method))
        [[3.]]
        [[3.5]]
        [[4.]]
    """
    return repair(checks.choice("repair", method, REPAIRS), trial, parent, space, draws)


def cross_and_repair(
    mask: Array, mutant: Array, parent: Array, space: Space, draws: Draws, method: str
) -> Array:
    """The trials: the repaired mutant where `mask` is true, and else the parent."""
    return repair(method, mutant, parent, space, draws, mask)


def repair(
    kind: str, trial: Array, parent: Array, space: Space, draws: Draws, *masks: Array
) -> Array:
    fallback = spread_over(space, draws.uniform(*trial.shape)) if kind == "redraw" else parent

    def formula(y: Array, x: Array, other: Array, low: Array, high: Array, *masks: Array) -> Array:
        if kind == "mirror":
            y = mirror(y, low, high)
        elif kind == "midpoint":
            bound = clip(y, low, high)
            y = jnp.where(bound == y, y, clip((bound + x) * 0.5, low, high))
        elif kind == "redraw":
            y = jnp.where((low <= y) & (y <= high), y, other)
        else:
            y = clip(y, low, high)
        return jnp.where(masks[0], y, x) if masks else y

    return over_all_elements(formula, trial, parent, fallback, space.low, space.high, *masks)


def redraw_strays(trial: Array, space: Space, draws: Draws) -> Array:
    """The repair "redraw", for trials that seldom stray: it draws only if one does."""
    trial = materialize(trial)
    strays = ~((space.low <= trial) & (trial <= space.high)).all()
    return when(strays, lambda: repair("redraw", trial, trial, space, draws), trial)


def clip(x: Array, low: Number, high: Number) -> Array:
    """Unlike `jnp.clip`, this lets no NaN through."""
    return jnp.where(x > low, jnp.where(x < high, x, high), low)


def spread_over(space: Space, unit: Array) -> Array:
    return clip(space.low + unit * (space.high - space.low), space.low, space.high)


@already_portable
def mirror(x: Array, low: Array, high: Array) -> Array:
    """Reflects at the bounds until inside. After the whole round trips, one reflection is left."""
    period, centre = fence(2 * (high - low)), fence(0.5 * (low + high))
    period, frequency, centre = map(materialize, (period, div(1, period), centre))
    x = flush(x - fence(jnp.round(flush(x - centre) * frequency) * period))
    nearest = clip(x, low, high)
    return clip(flush(nearest + flush(nearest - x)), low, high)


def mirror_first_rows(trial: Array, x: Array, space: Space) -> Array:
    """For fewer trials than members: the mirrored trials, and below them the rest of `x`."""
    mirrored = materialize(mirror(materialize(trial), space.low, space.high))
    return jnp.concatenate([mirrored, x[len(trial) :]])
