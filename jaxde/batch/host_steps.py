"""The evaluations of one step on the host. If the step is cut short, none of them is lost."""

from typing import Any

import numpy as np

from jaxde.objectives.host_objective import HostObjective, Sheet
from jaxde.objectives.objective import Measured
from jaxde.space.fitness import Fitness


class OutOfTime(Exception):
    pass


def evaluate(
    host: HostObjective,
    points: np.ndarray,
    runs: np.ndarray,
    margins: int,
    evaluated: dict[int, np.ndarray],
    deadline: float,
) -> Measured:
    """`evaluated` holds, by run, what an earlier attempt at this step found, or this one."""
    fields = [("x", float, points.shape[1:]), ("value", float), ("violation", float)]
    table = np.zeros(len(points), [("known", bool), *fields, ("margins", float, (margins,))])
    table["x"] = points
    for run in evaluated.keys() & set(runs.tolist()) if evaluated else ():
        earlier, rows = evaluated.pop(run), runs == run
        if earlier.dtype == table.dtype and np.array_equal(earlier["x"], points[rows], True):
            table[rows] = earlier
    missing = np.flatnonzero(~table["known"])
    sheet = Sheet(host, points[missing], runs[missing])
    try:
        sheet.fill(deadline)
    finally:
        if (complete := sheet.complete).any():
            fitness, limits, _ = sheet.measured(margins)
            found = {"value": fitness.value, "violation": fitness.violation, "margins": limits}
            for name, column in found.items():
                if column is not None:
                    table[name][missing] = column
            table["known"][missing] = complete
        if not complete.all():
            evaluated |= {run: table[runs == run] for run in set(runs[table["known"]].tolist())}
    if not complete.all():
        raise OutOfTime
    columns: Any = table["value"], table["violation"] if host.constraints else None
    limits = table["margins"] if margins and host.constraints else None
    return Measured(Fitness(value=columns[0], violation=columns[1]), limits)
