"""The evaluations of one step on the host. If the step is cut short, none of them is lost."""

from typing import Any

import numpy as np

from jaxde.objectives import host_calls
from jaxde.objectives.host_objective import HostObjective, Sheet

Evaluated = dict[int, np.ndarray]
"""By run, the table of a step that was cut short."""


class OutOfTime(Exception):
    pass


def evaluate(
    host: HostObjective,
    points: np.ndarray,
    runs: np.ndarray,
    margins: int,
    evaluated: Evaluated,
    deadline: float,
) -> list[np.ndarray]:
    """The values, then any violations and any margins. It reads and renews `evaluated`."""
    if host.is_plain and not evaluated:
        return [_plainly(host, points, runs, evaluated, deadline)]
    table = _blank(points, margins)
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
            evaluated |= _by_run(table, runs)
    if not complete.all():
        raise OutOfTime
    names = ["value", *["violation"] * bool(host.constraints), *["margins"] * bool(margins)]
    return [table[name] for name in names]


def _plainly(
    host: HostObjective, points: np.ndarray, runs: np.ndarray, evaluated: Evaluated, deadline: float
) -> np.ndarray:
    """Without a `Sheet`, whose bookkeeping takes longer than a cheap objective does."""
    call, decode = host_calls.Call(host.parts[0].host.fun, deadline), host.space.decode
    items = [(decode(x), *host.args) for x in points.astype(float)]
    results: list[Any] = []
    try:
        host_calls.map_into(results, map, call, items)
    finally:
        made = [row for row, result in enumerate(results) if result is not host_calls.NotCalled]
        values = host_calls.as_rows("the objective", [results[row] for row in made])
        host_calls.require_one_number(values)
        if len(made) < len(points):
            table = _blank(points, 0)
            table["value"][made], table["known"][made] = values[:, 0], True
            evaluated |= _by_run(table, runs)
    if len(made) < len(points):
        raise OutOfTime
    return values[:, 0]


def _blank(points: np.ndarray, margins: int) -> np.ndarray:
    fields = [("x", float, points.shape[1:]), ("value", float), ("violation", float)]
    table = np.zeros(len(points), [("known", bool), *fields, ("margins", float, (margins,))])
    table["x"] = points
    return table


def _by_run(table: np.ndarray, runs: np.ndarray) -> Evaluated:
    return {run: table[runs == run] for run in set(runs[table["known"]].tolist())}
