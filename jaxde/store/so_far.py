"""The outcomes of a job's runs, whether or not they have ended."""

from typing import Any

import jax
import numpy as np

from jaxde.outcome import Outcome, Status
from jaxde.store.ledger import Ledger


def outcomes_so_far(ledger: Ledger) -> Outcome:
    """A copy, in which each run that has not ended is `STOPPED` at its best point."""
    with ledger.lock:
        now: Any = jax.tree.map(ledger.latest, ledger.outcomes)
        now.status[~ledger.have_ended()] = Status.STOPPED
    if now.errors is not None:
        is_unfinished = now.status == Status.STOPPED
        now.errors.stderr[is_unfinished] = now.errors.covariance[is_unfinished] = np.nan
    for run, step in ledger.evaluated.items():
        _count(now, run, step[step["known"]])
    if len(waiting := np.flatnonzero(now.nfev == 0)):
        records = [leaf for leaf in now.record.values() if not isinstance(leaf, tuple)]
        for leaf in (now.x, *jax.tree.leaves(now.fitness), *records):
            leaf[waiting] = np.nan if leaf.dtype.kind == "f" else 0
        now.episodes[waiting] = 0
    np.maximum(now.generations, 1, out=now.generations)
    return now


def _count(now: Any, run: int, points: np.ndarray) -> None:
    """Adds evaluations that the search has not seen, since their step was cut short."""
    if not len(points):
        return
    violations = np.nan_to_num(points["violation"], nan=np.inf, posinf=np.inf)
    best, fitness = np.lexsort((points["value"], violations))[0], now.fitness
    violation = 0 if fitness.violation is None else fitness.violation[run]
    order = np.lexsort(([fitness.value[run], points["value"][best]], [violation, violations[best]]))
    if order[0] or not now.nfev[run]:
        with np.errstate(over="ignore"):
            now.x[run], fitness.value[run] = points["x"][best], points["value"][best]
            if fitness.violation is not None:
                fitness.violation[run] = violations[best]
    now.nfev[run] += len(points)
