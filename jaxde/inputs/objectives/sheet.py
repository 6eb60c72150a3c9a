"""The values of a host objective and its constraints at a batch of points."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from jax import Array

from jaxde.inputs.objectives import host_calls, residuals, scales
from jaxde.inputs.objectives.constraints import Exact, folded_margins, ranked
from jaxde.inputs.objectives.host_calls import Arguments, Call, InTurn, NotCalled
from jaxde.inputs.objectives.host_objective import HostObjective, Part
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.by_run import of_run
from jaxde.inputs.space.fitness import Fitness

# Where constraints were not called, a point must lose to all at which they were.
_UNKNOWN_VIOLATION = 1e20
_GRACE_SECONDS = 0.5  # after a stop, for the constraints at points that have their value


class Sheet:
    """The values at a batch of points. What was filled in stays, if a call raises or time is up.

    Attributes:
        terms: by row, the residuals of an objective that has them.
    """

    def __init__(self, objective: HostObjective, points: np.ndarray, runs: np.ndarray) -> None:
        self._objective, self._points, self._runs = objective, np.asarray(points, float), runs
        self._tables: dict[Part, np.ndarray] = {}
        self._known = {part: np.zeros(len(points), bool) for part in objective.parts}
        self._barred = np.zeros(len(points), bool)
        self._scales: dict[Part, np.ndarray] = {}
        self.terms: dict[int, np.ndarray] = {}

    @property
    def complete(self) -> np.ndarray:
        """The rows that need no further call."""
        return ~np.any([self._lacking(part) for part in self._known], 0)

    def _lacking(self, part: Part) -> np.ndarray:
        return ~self._known[part] & ~(self._barred & (part.gate is None))

    def fill(self, deadline: float = np.inf) -> None:
        """Makes the calls, and begins none after the deadline."""
        for part in self._objective.parts:
            if part.constraint and part.constraint.follows_its_scale and len(self._runs):
                runs, rows = np.unique(self._runs, return_inverse=True)
                by_run = [self._scale(part, run) for run in runs.tolist()]
                self._scales[part] = np.array(np.broadcast_arrays(*by_run), float)[rows]
        self._fill(deadline)

    def _scale(self, part: Part, run: int) -> np.ndarray:
        """Of an equality, for its default tolerance. Finding it takes a call or a few."""
        objective = self._objective
        is_own = objective.space.low.ndim > 1 or (part.takes_args and objective.run_args)
        if (key := run if is_own else 0) not in part.scales:
            assert part.constraint is not None

            def values_at(point: np.ndarray) -> np.ndarray:
                return Sheet(objective, point[None], np.array([run]))._constraint_alone(part)

            space = of_run(objective.space, run)
            part.scales[key] = scales.on_the_host(part.constraint, values_at, space)
        return part.scales[key]

    def _constraint_alone(self, part: Part) -> np.ndarray:
        """Its values at the only point, without any call that they do not need."""
        for other, known in self._known.items():
            known[:] = other is not part and other.gate is None
        self._fill(np.inf)
        return self._table(part)[0]

    def _fill(self, deadline: float) -> None:
        cached = [part for part in self._known if part.host.cache]
        waves = [np.ones(len(self._points), bool)]
        if cached:  # the repeats among these points wait for the first of their kind
            keys = list(
                zip(self._runs.tolist(), map(np.ndarray.tobytes, self._points), strict=True)
            )
            first = {key: row for row, key in reversed(list(enumerate(keys)))}
            is_first = np.isin(np.arange(len(keys)), list(first.values()))
            waves = [is_first, ~is_first]
        for wave in waves:
            for part in cached:
                found = {
                    row: part.cache.get(keys[row][0], {}).get(keys[row][1])
                    for row in np.flatnonzero(wave)
                }
                if found := {row: values for row, values in found.items() if values is not None}:
                    self._put(part, np.array(list(found)), list(found.values()))
            limit = deadline
            for index, group in enumerate(groups := self._objective.groups):
                started = time.monotonic()
                try:
                    self._call(group, wave, limit)
                except BaseException as error:
                    is_slow = time.monotonic() - started > _GRACE_SECONDS
                    is_given_up = is_slow or isinstance(error, Exception)
                    self._round_off(groups[index + is_given_up :])
                    raise
                wave = wave & ~np.any([self._lacking(part) for part in group], 0)
                limit += _GRACE_SECONDS * (self._objective.parts[0] in group)

    def _round_off(self, groups: Sequence[Sequence[Part]]) -> None:
        """Calls the constraints at points that have their value, since only whole rows are kept."""
        objective, deadline = self._objective.parts[0], time.time() + _GRACE_SECONDS
        with contextlib.suppress(Exception):  # the first error is the one to report
            for group in groups:
                # The signal may have ended a pool's processes too.
                if objective not in group and group[0].host.map is map:
                    self._call(group, self._known[objective], deadline)

    def _call(self, group: Sequence[Part], wave: np.ndarray, deadline: float) -> None:
        needs = [wave & self._lacking(part) for part in group]
        if not len(rows := np.flatnonzero(np.any(needs, 0))):
            return
        changes: Any = (
            1 + np.flatnonzero(np.diff(self._runs[rows])) if self._objective.run_args else []
        )
        stretches, lead = np.split(rows, changes), group[0].host
        items = [
            self._items(part, stretches, need) for part, need in zip(group, needs, strict=True)
        ]
        results: list[Any] = []
        try:
            if len(group) == 1:
                host_calls.map_into(results, lead.map, Call(lead.fun, deadline), items[0])
            else:
                calls, gates = (
                    [Call(part.host.fun) for part in group],
                    [part.gate for part in group],
                )
                together = InTurn(calls, gates, deadline)
                host_calls.map_into(results, lead.map, together, list(zip(*items, strict=True)))
        finally:
            for k, part in enumerate(group):
                own = (
                    results if len(group) == 1 else [r if r is NotCalled else r[k] for r in results]
                )
                made = [j for j, result in enumerate(own) if result is not NotCalled]
                is_first = part.width is None
                if lead.vectorized:
                    for j in made:
                        places = stretches[j][needs[k][stretches[j]]]
                        self._put(part, places, host_calls.as_block(part.what, own[j], len(places)))
                elif made:
                    self._put(part, rows[made], [own[j] for j in made])
                if is_first and made and part.constraint:
                    part.constraint.require_numbers(own[made[0]])

    def _items(
        self, part: Part, stretches: Sequence[np.ndarray], need: np.ndarray
    ) -> list[Arguments | None]:
        """The arguments for each point or, if vectorized, each stretch. None spares a call."""
        space = self._objective.space
        decode = space.unflatten
        items: list[Arguments | None] = []
        for rows in stretches:
            extra = self._objective.arguments(self._runs[rows[0]]) if part.takes_args else ()
            # These are copies, which a call may overwrite.
            points, wanted = space.in_users_units(self._points[rows]), need[rows]
            if part.host.vectorized:
                items.append((decode(points[wanted]), *extra) if wanted.any() else None)
            else:
                pairs = zip(points, wanted.tolist(), strict=True)
                items += [(decode(x), *extra) if is_wanted else None for x, is_wanted in pairs]
        return items

    def _put(self, part: Part, rows: np.ndarray, results: Any) -> None:
        """`results` is a table, or a list with one for each row."""
        values = results
        if is_summed := part is self._objective.parts[0] and self._objective.has_residuals:
            self.terms.update(zip(rows.tolist(), results, strict=True))
            values = residuals.sums_of_squares(results)
        values = host_calls.as_rows(part.what, values) if isinstance(values, list) else values
        width = values.shape[1]
        if part is self._objective.parts[0]:
            host_calls.require_one_number(values)
        if part not in self._tables:
            self._tables[part], part.width = np.full((len(self._points), width), np.nan), width
        host_calls.require_one_size(part.what, {width, self._tables[part].shape[1]})
        self._tables[part][rows] = values
        if part.gate is not None:
            self._barred[rows] |= ~part.gate.admit(values)
        self._known[part][rows] = True
        kept = results if is_summed else values
        for row, own in zip(rows, kept, strict=True) if part.host.cache else ():
            part.cache.setdefault(int(self._runs[row]), {})[self._points[row].tobytes()] = own

    def _table(self, part: Part, width: int = 1) -> np.ndarray:
        """A barred row is NaN, whatever a cache holds."""
        table = self._tables.get(part, np.full((len(self._points), part.width or width), np.nan))
        return table if part.gate else np.where(self._barred[:, None], np.nan, table)

    def measured(self, margins: int) -> Measured:
        """With the margins of the constraints in so many places. Only `complete` rows count."""
        objective, *others = self._objective.parts
        violation: Any = None
        found, constraints = [], self._objective.constraints
        is_aimed = any(isinstance(each, Exact) for each in constraints)
        for constraint, part in zip(constraints, others, strict=True):
            table = self._table(part, len(constraint.limits()[0]))
            if (scale := self._scales.get(part)) is not None:
                scale = np.broadcast_to(scale, table.shape)
            with np.errstate(invalid="ignore"):
                excess = constraint.excess(table, np, scale).sum(1)
            excess = excess if part.gate else np.where(self._barred, 0, excess)
            found += [constraint.margins(table, np, scale)] if margins or is_aimed else []
            violation = excess if violation is None else violation + excess
        if self._barred.any() and not all(part.gate for part in others):
            with np.errstate(over="ignore"):
                violation = np.where(self._barred, _UNKNOWN_VIOLATION * (1 + violation), violation)
        violation = ranked(violation, constraints, found, np)
        fitness = Fitness(value=cast(Array, self._table(objective)[:, 0]), violation=violation)
        return Measured(fitness, folded_margins(found, margins, np, pads=True) if margins else None)
