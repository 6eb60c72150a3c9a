"""Where each run of a job stands. All threads of a process share one ledger."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.aliases import JsonObject
from jaxde.outcome import DONE, Outcome, Status
from jaxde.store.packing import Packed, Packing, Row

Leaves = Sequence[np.ndarray]


class Lanes(NamedTuple):
    """One worker's lanes after a block."""

    runs: np.ndarray  # the run in each lane, or -1
    states: Packed  # each lane's `Run`
    outcomes: Packed  # as they would be if the stage ended now


class Ledger:
    """The outcome of every run so far, the queue for the current stage, and unfinished states.

    A job has several *levels* if its budget was raised: one for each budget.
    """

    def __init__(
        self, layout: Outcome, runs: int, share: range, levels: int = 1, revision: int = 0
    ) -> None:
        self.share = share  # the runs that this process makes
        # A block moves the rows of these few tables. The outcomes are views of them.
        self.tables = (packing := Packing(layout)).zeros(runs)
        self.outcomes: Any = packing.unpack(self.tables)
        self.leaves: Leaves = jax.tree.leaves(self.outcomes)
        self.level = np.zeros(runs, np.int16)  # of each run's outcome
        # Of the job's algorithm, and for each run of the one that made its outcome.
        self.current_revision, self.revision = revision, np.full(runs, revision, np.int16)
        self.current_level, self.last_level = 0, levels - 1
        self.in_lanes: dict[int, Lanes] = {}  # by worker
        # These four are by run.
        self.parked: dict[int, Leaves] = {}  # set aside within a stage, as flat `Run`s
        self.glimpses: dict[int, Leaves] = {}  # what those have found so far, as flat outcomes
        self.endings: dict[int, Leaves] = {}  # the `Run` with which a budget ran out
        self.evaluated: dict[int, np.ndarray] = {}  # of a step on the host that was cut short
        self.changed = np.zeros(runs, bool)  # since the last checkpoint
        self.finished = self.blocks = 0
        self.lock = threading.Lock()
        self._queue = np.zeros(0, int)

    def own(self, column: np.ndarray) -> np.ndarray:
        """This process's part of a column, as a view."""
        return column[self.share.start : self.share.stop]

    def have_ended(self, runs: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (self.outcomes.stage[runs] == DONE) & (self.level[runs] == self.last_level)

    @property
    def is_foreign(self) -> np.ndarray:
        """For each run, whether another revision of the algorithm finished it."""
        return self.revision != self.current_revision

    def revisions_in(self, origin: JsonObject) -> JsonObject:
        """What an origin must add, if any run is foreign."""
        if not self.is_foreign.any():
            return {}
        each = self.revision.tolist()
        return {"finished_by_revision": {"per_run": each} if origin["runs"] else each[0]}

    def give_up(self, which: np.ndarray) -> None:
        """Ends the runs of a fit that have no data, before they evaluate anything."""
        if not which.any():
            return
        now = self.outcomes
        now.stage[which], now.status[which], now.generations[which] = (
            DONE,
            Status.NO_FINITE_VALUE,
            1,
        )
        now.x[which] = now.fitness.value[which] = np.nan
        self.level[which] = self.last_level
        if now.errors is not None:
            now.errors.stderr[which] = now.errors.covariance[which] = np.nan
        self.changed |= which

    def _stages(self) -> np.ndarray:
        is_current = self.own(self.level) == self.current_level
        return np.where(is_current, self.own(self.outcomes.stage), DONE)

    def stage_due(self) -> int | None:
        """The stage that most runs of this level are waiting for; None if all are done.

        So runs gather at a rare stage, until they fill more of its lanes.
        """
        stages = self._stages()
        due = stages[stages != DONE]
        return int(np.bincount(due).argmax()) if len(due) else None

    def is_busiest(self, stage: int) -> bool:
        """Whether no other stage has over twice as many runs due."""
        due = np.bincount(self._stages() - DONE, minlength=stage + 2)[1:]
        return bool(due.max() <= 2 * due[stage])

    def line_up(self, stage: int) -> int:
        """Queues the runs that are due at a stage, and counts them."""
        self._queue = self.share.start + np.flatnonzero(self._stages() == stage)
        if self.parked:  # they go first, so that their states are soon freed
            is_parked = np.isin(self._queue, list(self.parked))
            self._queue = np.concatenate([self._queue[is_parked], self._queue[~is_parked]])
        self.finished = int(np.count_nonzero(self.own(self.have_ended())))
        return self.waiting

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def take(self, most: int) -> np.ndarray:
        with self.lock:
            taken, self._queue = self._queue[:most], self._queue[most:]
        return taken

    def rows(self, runs: np.ndarray) -> Leaves:
        """Their outcomes, packed."""
        return [table.take(runs, 0) for table in self.tables]

    def report(self, worker: int, lanes: Lanes, running: np.ndarray, kept: np.ndarray) -> None:
        """Enters the results of a block. `kept` marks the lanes whose states are endings."""
        runs = lanes.runs
        ended = np.flatnonzero((runs >= 0) & ~running)
        with self.lock:
            for table, new in zip(self.tables, lanes.outcomes.arrays, strict=True):
                table[runs[ended]] = np.asarray(new)[ended]
            self.changed[runs[runs >= 0]] = True
            self.in_lanes[worker] = lanes._replace(runs=np.where(running, runs, -1))
            if kept.any():
                self.endings |= _by_run(np.where(kept, runs, -1), lanes.states)
            for run in runs.tolist() if self.parked or self.glimpses else ():
                self.parked.pop(run, None)
                self.glimpses.pop(run, None)
            self.finished += int(np.count_nonzero(self.have_ended(runs[ended])))
            self.blocks += 1

    def park(self, worker: int) -> None:
        """Takes a worker's runs out of its lanes, for a later queue."""
        with self.lock:
            if (lanes := self.in_lanes.get(worker)) is None:  # its first block has failed
                return
            self.glimpses |= _by_run(lanes.runs, lanes.outcomes)
            self.parked |= _by_run(lanes.runs, lanes.states)
            del self.in_lanes[worker]

    def unfinished(self) -> tuple[dict[int, Leaves], dict[int, Leaves]]:
        """The states and the glimpses of the runs within a stage. The caller holds the lock."""
        states, glimpses = dict(self.parked), dict(self.glimpses)
        for lanes in self.in_lanes.values():
            states |= _by_run(lanes.runs, lanes.states)
            glimpses |= _by_run(lanes.runs, lanes.outcomes)
        return states, glimpses

    def latest(self, column: np.ndarray) -> np.ndarray:
        """A copy of a leaf of `outcomes`, with stages under way. The caller holds the lock."""
        k, column = next(k for k, leaf in enumerate(self.leaves) if leaf is column), column.copy()
        for run, glimpse in self.glimpses.items():
            column[run] = glimpse[k]
        for runs, _, outcomes in self.in_lanes.values():
            if (runs >= 0).any():
                column[runs[runs >= 0]] = outcomes.leaf(k)[runs >= 0]
        return column


def _by_run(runs: np.ndarray, packed: Packed) -> dict[int, Leaves]:
    lanes = np.flatnonzero(runs >= 0)
    own = packed._replace(arrays=[np.asarray(table)[lanes] for table in packed.arrays])
    return {run: Row(own, row) for row, run in enumerate(runs[lanes].tolist())}
