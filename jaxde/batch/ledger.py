"""Where each run of a job stands. All threads of a process share one ledger."""

import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxde.aliases import AnyArray
from jaxde.core.outcome import DONE, Outcome

Leaves = list[np.ndarray]


class Ledger:
    """The outcome of every run so far, the queue for the current stage, and unfinished states."""

    def __init__(self, layout: Outcome, runs: int, share: range) -> None:
        self.share = share  # the runs that this process makes
        self.outcomes: Any = jax.tree.map(lambda s: np.zeros((runs, *s.shape), s.dtype), layout)
        self.leaves: Leaves = jax.tree.leaves(self.outcomes)
        self.parked: dict[int, Leaves] = {}  # runs set aside within a stage, as flat `Run`s
        # For each worker: the index of the run in each lane, and the lanes' `Run` as flat leaves.
        self.in_lanes: dict[int, tuple[np.ndarray, Sequence[AnyArray]]] = {}
        self.changed = np.zeros(runs, bool)  # since the last checkpoint
        self.finished = 0
        self.lock = threading.Lock()
        self._queue = np.zeros(0, int)

    def first_stage_due(self) -> int | None:
        """The earliest stage that a run is waiting for; None if all are done."""
        stages = self.outcomes.stage[self.share.start : self.share.stop]
        due = stages[stages != DONE]
        return int(due.min()) if len(due) else None

    def line_up(self, stage: int) -> int:
        """Queues the runs that are due at a stage, and counts them."""
        stages = self.outcomes.stage[self.share.start : self.share.stop]
        self._queue = self.share.start + np.flatnonzero(stages == stage)
        self.finished = int(np.count_nonzero(stages == DONE))
        return self.waiting

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def take(self, most: int) -> np.ndarray:
        with self.lock:
            taken, self._queue = self._queue[:most], self._queue[most:]
        return taken

    def rows(self, runs: np.ndarray) -> Leaves:
        return [leaf[runs] for leaf in self.leaves]

    def report(
        self,
        worker: int,
        runs: np.ndarray,
        running: np.ndarray,
        outcomes: Leaves,
        flat: Sequence[AnyArray],
    ) -> None:
        """Enters the results of a block. `runs` has each lane's run, or -1 for an empty lane."""
        ended = np.flatnonzero((runs >= 0) & ~running)
        with self.lock:
            for leaf, new in zip(self.leaves, outcomes, strict=True):
                leaf[runs[ended]] = new[ended]
            self.finished += int(np.count_nonzero(self.outcomes.stage[runs[ended]] == DONE))
            self.changed[runs[runs >= 0]] = True
            self.in_lanes[worker] = np.where(running, runs, -1), flat
            if self.parked:
                for run in runs.tolist():
                    self.parked.pop(run, None)

    def park(self, worker: int) -> None:
        """Takes a worker's runs out of its lanes, for a later queue."""
        with self.lock:
            self.parked |= _by_run(*self.in_lanes.pop(worker))

    def unfinished(self) -> dict[int, Leaves]:
        """The state of each run that is part-way through a stage. The caller holds the lock."""
        runs = dict(self.parked)
        for lanes in self.in_lanes.values():
            runs |= _by_run(*lanes)
        return runs


def _by_run(runs: np.ndarray, flat: Sequence[AnyArray]) -> dict[int, Leaves]:
    arrays = [np.asarray(leaf) for leaf in flat]
    return {int(runs[lane]): [a[lane] for a in arrays] for lane in np.flatnonzero(runs >= 0)}
