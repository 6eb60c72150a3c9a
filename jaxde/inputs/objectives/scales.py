"""The scale of an equality, which its default tolerance follows.

A tolerance of 1e-4 would pass any point if the constraint's values were all smaller than that. So
the constraint is looked at across the box, at fixed points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.aliases import AnyArray
from jaxde.inputs.objectives.constraints import USUAL_TOLERANCE, Constraint
from jaxde.inputs.space.space import Space

_USUAL_FROM = 0.1  # a scale counts as 1 from here on, since the points do not reach the corners
_TIMES_THE_LEVEL = 100  # so the tolerance is at most 1% of the value that is asked for
_ROUNDINGS = 16  # of the constraint's values, below which no tolerance goes
_NEXT_TO_ZERO = 1000  # a level of so few rounding errors is zero


def of(constraint: Constraint, table: Any, xp: Any) -> AnyArray:
    """For each of its values, of which `table` has a row at each point. It is at most 1."""
    low, high = (np.ravel(side).astype(float) for side in (constraint.low, constraint.high))
    level = np.where(low == high, low, 0).astype(table.dtype)
    table = xp.where(abs(table) < np.inf, table, level)
    spread = xp.maximum(table.max(0), level) - xp.minimum(table.min(0), level)
    rounding = float(np.finfo(table.dtype).eps) * abs(table).max(0)
    is_zero = abs(level) <= _NEXT_TO_ZERO * rounding
    scale = xp.where(is_zero, spread, xp.minimum(spread, _TIMES_THE_LEVEL * abs(level)))
    scale = xp.maximum(scale, _ROUNDINGS / USUAL_TOLERANCE * rounding)
    return xp.where((low == high) & (spread > 0) & (scale < _USUAL_FROM), scale, 1)


def on_the_host(
    constraint: Constraint, values_at: Callable[[np.ndarray], np.ndarray], space: Space
) -> np.ndarray:
    """The same, with as few calls as show it."""
    low, high = (np.ravel(side).astype(float) for side in (constraint.low, constraint.high))
    rows = []
    for point in space.fixed_points():
        rows.append(values_at(point))
        table = np.array(np.broadcast_arrays(*rows, low)[:-1], space.low.dtype)
        scale = np.asarray(of(constraint, table, np))
        if (scale == 1).all() and ((abs(table - low) > 0).any(0) | (low != high)).all():
            break
    return scale
