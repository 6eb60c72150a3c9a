"""The evaluations of one step on the host. If the step is cut short, none of them is lost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxde.engine.stepped import Question
from jaxde.inputs.objectives import host_calls
from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.inputs.objectives.linearised import Linearised, on_the_host
from jaxde.inputs.objectives.residuals import sums_of_squares
from jaxde.inputs.objectives.sheet import Sheet

Evaluated = dict[int, np.ndarray]
"""By run, the table of a step that was cut short."""

Terms = dict[int, np.ndarray]
"""The residuals, by the row of their point."""


class OutOfTime(Exception):
    pass


def evaluate(
    host: HostObjective,
    points: np.ndarray,
    runs: np.ndarray,
    question: Question,
    evaluated: Evaluated,
    deadline: float,
) -> tuple[list[np.ndarray], Terms]:
    """The values, any violations and any margins; and the residuals, if the question needs them.

    It reads and renews `evaluated`.
    """
    if host.is_plain and not evaluated:
        values, terms = _plainly(host, points, runs, evaluated, deadline)
        return [values], terms if question.linearises else {}
    table, terms = _blank(points, margins := question.margins), {}
    for run in evaluated.keys() & set(runs.tolist()) if evaluated else ():
        earlier, rows = evaluated.pop(run), runs == run
        shared: Any = table.dtype.names
        is_alike = all(earlier.dtype[name] == table.dtype[name] for name in shared)
        if is_alike and np.array_equal(earlier["x"], points[rows], True):
            table[rows] = earlier[list(shared)]
            for place in np.flatnonzero(
                earlier["known"] & ("terms" in (earlier.dtype.names or ()))
            ):
                terms[np.flatnonzero(rows)[place]] = earlier["terms"][place]
    missing = np.flatnonzero(~table["known"])
    sheet = Sheet(host, points[missing], runs[missing])
    try:
        sheet.fill(deadline)
    finally:
        if (complete := sheet.complete).any():
            fitness, limits, *_ = sheet.measured(margins)
            terms |= {missing[row]: each for row, each in sheet.terms.items()}
            found = {"value": fitness.value, "violation": fitness.violation, "margins": limits}
            for name, column in found.items():
                if column is not None:
                    table[name][missing] = column
            table["known"][missing] = complete
        if not complete.all():
            evaluated |= _by_run(table, runs, terms)
    if not complete.all():
        raise OutOfTime
    names = [
        "value",
        *(["violation"] if host.constraints else []),
        *(["margins"] if margins else []),
    ]
    return [table[name] for name in names], terms if question.linearises else {}


def linearised(
    terms: Terms, live: np.ndarray, question: Question
) -> Iterator[tuple[int, Linearised]]:
    """For each lane that has them. A point that was not evaluated counts as the first one."""
    places = np.cumsum(live).reshape(live.shape) - 1
    for lane in np.flatnonzero(live[:, 0]).tolist() if terms else ():
        if question.linearises and (first := terms.get(places[lane, 0])) is not None:
            rows = np.where(live[lane], places[lane], places[lane, 0]).tolist()
            vectors = [terms.get(row, first) for row in rows]
            host_calls.require_one_size("the objective", set(map(len, vectors)))
            yield lane, on_the_host(np.array(vectors), question.dim, question.linearises)


def _plainly(
    host: HostObjective, points: np.ndarray, runs: np.ndarray, evaluated: Evaluated, deadline: float
) -> tuple[np.ndarray, Terms]:
    """Without a `Sheet`, whose bookkeeping takes longer than a cheap objective does."""
    call, decode = host_calls.Call(host.parts[0].host.fun, deadline), host.space.unflatten
    extra = host.arguments(0)
    items = [(decode(x), *extra) for x in host.space.in_users_units(points.astype(float))]
    results: list[Any] = []
    try:
        host_calls.map_into(results, map, call, items)
    finally:
        made = [row for row, result in enumerate(results) if result is not host_calls.NotCalled]
        terms = {row: results[row] for row in made} if host.has_residuals else {}
        sums = sums_of_squares(terms.values()) if terms else [results[row] for row in made]
        values = host_calls.as_rows("the objective", sums)
        host_calls.require_one_number(values)
        if len(made) < len(points):
            table = _blank(points, 0)
            table["value"][made], table["known"][made] = values[:, 0], True
            evaluated |= _by_run(table, runs, terms)
    if len(made) < len(points):
        raise OutOfTime
    return values[:, 0], terms


def _blank(points: np.ndarray, margins: int) -> np.ndarray:
    fields = [("x", float, points.shape[1:]), ("value", float), ("violation", float)]
    table = np.zeros(len(points), [("known", bool), *fields, ("margins", float, (margins,))])
    table["x"] = points
    return table


def _by_run(table: np.ndarray, runs: np.ndarray, terms: Terms) -> Evaluated:
    """A run's table gets a column for its residuals, if there are any."""
    found = {}
    for run in set(runs[table["known"]].tolist()):
        rows = np.flatnonzero(runs == run)
        found[run], own = (
            table[rows],
            {k: terms[row] for k, row in enumerate(rows.tolist()) if row in terms},
        )
        if len(sizes := set(map(len, own.values()))) == 1:
            found[run] = np.zeros(len(rows), [*table.dtype.descr, ("terms", float, tuple(sizes))])
            found[run][list(table.dtype.names or ())] = table[rows]
            found[run]["terms"][list(own)] = list(own.values())
    return found
