"""Whether a host function still gives the values that were stored for it.

No hash sees a file that it reads, or an edit under the same tag. A few more calls do.
"""

import numpy as np

from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.inputs.objectives.probe import ROUNDING
from jaxde.inputs.objectives.sheet import Sheet
from jaxde.inputs.space.by_run import of_run

_RUNS = 3  # that are looked at, unless each has arguments of its own
_ULPS = 4
_ROUNDINGS = 100  # another processor may differ by so many times the effect of a few ulps in x


def changed_run(
    host: HostObjective, runs: np.ndarray, x: np.ndarray, values: np.ndarray, violations: np.ndarray
) -> int | None:
    """The first of these runs whose point now gives something else, and does so repeatably."""
    rows = np.flatnonzero(np.isfinite(x).all(1) & (not host.is_noisy))
    rows = rows if host.run_args else rows[:_RUNS]
    if not len(rows):
        return None
    stored = np.stack([values[rows], np.maximum(violations[rows], 0)], 1)
    now = _measured(host, runs[rows], x[rows])
    is_same = np.isclose(now, stored, ROUNDING, 0, equal_nan=True).all(1)
    for k in np.flatnonzero(~is_same):
        run, point = runs[rows[k]], x[rows[k]]
        space = of_run(host.space, run)
        step = _ULPS * np.spacing(np.maximum(abs(point), space.high - space.low))
        beside = np.clip(point + np.where(space.held, 0, step) * [[1], [-1]], space.low, space.high)
        again = _measured(host, np.full(4, run), np.array([point, point, *beside], x.dtype))
        is_repeatable = np.array_equal(again[:2], [now[k]] * 2, equal_nan=True)
        with np.errstate(invalid="ignore"):
            blur = _ROUNDINGS * np.nan_to_num(abs(again[2:] - now[k]), posinf=0).min(0)
        if is_repeatable and not np.isclose(now[k], stored[k], ROUNDING, blur, True).all():
            return int(run)
    return None


def _measured(host: HostObjective, runs: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The value and the violation at each point."""
    sheet = Sheet(host, x, runs)
    sheet.fill()
    host.forget(runs.tolist())
    fitness = sheet.measured(0).fitness
    violation = np.zeros(len(x)) if fitness.violation is None else fitness.violation
    with np.errstate(over="ignore"):
        return np.stack([fitness.value, np.maximum(violation, 0)], 1).astype(x.dtype)
