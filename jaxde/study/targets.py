"""The targets and budgets at which a study looks at its runs."""

from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from jaxde import recorders
from jaxde.analysis.accuracy import RELIABLE_DIGITS
from jaxde.recorders.by_evaluation import values_at_hits
from jaxde.recorders.recorder import Recorder

# COCO's 51 errors, from 1e2 down to 1e-8. Decimal gives the same powers on every machine.
LADDER = np.array([float(10 ** (Decimal(k) / 5)) for k in range(10, -41, -1)])


def value_at(error: ArrayLike, f_min: ArrayLike) -> np.ndarray:
    """The highest value whose difference from `f_min`, as it is rounded, is at most `error`."""
    value = np.add(f_min, error)
    return np.where(np.greater(value - f_min, error), np.nextafter(value, -np.inf), value)


def budgets(dim: int, max_evals: int) -> list[int]:
    """The first evaluation, the last, and 1, 2 and 5 times D times each power of ten between."""
    steps = (factor * dim * 10**power for power in range(10) for factor in (1, 2, 5))
    return sorted({1, max_evals, *(n for n in steps if n < max_evals)})


def _four_digits(f_min: np.ndarray, lost_at_zero: float) -> np.ndarray:
    at_zero = float(Decimal(10) ** Decimal(-RELIABLE_DIGITS - lost_at_zero))
    return f_min + np.where(f_min == 0, at_zero, abs(f_min) / 10**RELIABLE_DIGITS)


def levels(
    f_min: ArrayLike | None, target: ArrayLike | None, lost_at_zero: float
) -> np.ndarray | None:
    """The values whose first hits are recorded: the ladder, then the value that solves the task.

    Without a minimum there is no ladder. With a minimum for each run, each run has a row.
    """
    if f_min is None:
        return None if target is None else np.asarray(target, float)[..., None]
    f_min = np.asarray(f_min, float)
    goal = _four_digits(f_min, lost_at_zero) if target is None else target
    f_min, goal = (column[..., None] for column in np.broadcast_arrays(f_min, goal))
    return np.concatenate([value_at(LADDER, f_min), goal], -1)


def recorders_for(levels: np.ndarray | None, dim: int, max_evals: int) -> list[Recorder]:
    hits = [] if levels is None else [recorders.first_hits(levels), values_at_hits(levels)]
    return [*hits, recorders.best_within(budgets(dim, max_evals))]
