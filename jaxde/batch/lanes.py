"""Takes all runs of a job through their stages, and keeps the lanes full.

A *stage* is a part of a run with array shapes of its own: an episode of one method, or the polish.
Each stage is compiled into a kernel (see `kernel.py`), which is a `vmap` of a fixed width. Each
place in it is a *lane*, and holds one run at a time. A *block* is one call of the kernel, and
advances all lanes by some generations.

The driver queues the runs that are due at the earliest stage. Each worker thread has lanes of its
own, and between blocks it replaces the runs that have stopped with runs from the queue. Once the
queue is empty, a few long runs may keep a mostly idle kernel going. These stragglers are *parked*:
their states are set aside in the ledger, and then resumed in a narrower kernel.
"""

import concurrent.futures
import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxde.batch import hardware
from jaxde.batch.kernel import Block, Evaluator, Flat, Kernel, is_compiled, kernel_for
from jaxde.batch.ledger import Ledger
from jaxde.core.outcome import Outcome
from jaxde.core.state import UNLIMITED
from jaxde.jobs import plan
from jaxde.jobs.job import Job
from jaxde.search.task import Stage
from jaxde.space.fitness import Fitness

BLOCK_SECONDS = 0.25  # Ctrl-C, the progress bar and checkpoints get their turn between blocks
_NARROWING = 8  # the last stragglers move to a kernel this much narrower


class Pace:
    """Sizes blocks from the time that earlier ones took.

    Attributes:
        limit: the most steps in the next block, so that it takes about `BLOCK_SECONDS`.
        slack: how many steps the stopped lanes may idle, in all, before the block ends early.
    """

    def __init__(self, width: int) -> None:
        self.width, self.limit, self.slack = width, 1, 0
        self._overhead = np.inf

    def learn(self, steps: int, seconds: float) -> None:
        per_step = seconds / max(steps, 1)
        self._overhead = min(self._overhead, seconds)
        self.limit = int(np.clip(BLOCK_SECONDS / per_step, 1, min(32 * self.limit, 2**24)))
        # Lanes may idle for as long as a refill takes, which is judged by the quickest block yet.
        self.slack = int(min(self.width * self._overhead / per_step, 2**30))


@dataclasses.dataclass
class Driver:
    """Makes this process's runs of a job, and enters their outcomes in the ledger."""

    job: Job
    layout: Outcome
    ledger: Ledger
    devices: Sequence[jax.Device]
    batch_size: int | None
    tick: Callable[[], None]  # called between blocks, in the caller's thread
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        self._users_x64 = jax.enable_x64.value

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return jax.enable_x64(self.job.task.space.low.dtype == np.float64)

    def run(self) -> None:
        with self._precision():
            stages = plan.stages(self.job.task)
            while (index := self.ledger.first_stage_due()) is not None:
                self._run_stage(index, stages[index])

    def _run_stage(self, index: int, stage: Stage) -> None:
        on_threads = self.job.host is None and [d.platform for d in self.devices] == ["cpu"]
        workers = hardware.cores() if on_threads else 1
        width = self._width(stage, workers)
        kernel = kernel_for(stage, self.job, self.layout, width, self.devices)
        while waiting := self.ledger.line_up(index):
            narrow = len(self.devices) * -(-width // (_NARROWING * len(self.devices)))
            patience = np.inf
            if kernel.width > narrow and self.batch_size is None and self.job.host is None:
                # Compile the narrow kernel only once the wide one has wasted as much time.
                ready = is_compiled(stage, self.job, self.layout, narrow, self.devices)
                patience = 0 if ready else kernel.compile_seconds
            if self._run_workers(kernel, min(workers, -(-waiting // kernel.width)), patience):
                kernel = kernel_for(stage, self.job, self.layout, narrow, self.devices)

    def _width(self, stage: Stage, workers: int) -> int:
        """The number of lanes in one worker's kernel, over all devices."""
        task, count = self.job.task, len(self.devices)
        per_lane = hardware.lane_bytes(self.job, stage.rows(task))
        # The queue's length varies with the seed. Using the job's size avoids new compilations.
        runs = len(self.ledger.share)
        if self.batch_size is not None:
            lanes = -(-min(self.batch_size, runs) // count)
        else:
            record = hardware.size_of(self.layout.record)
            most = hardware.most_lanes(per_lane, record, self.devices[0])
            per_worker = -(-runs // (workers * count))
            is_even = task.ftol == 0 and np.isnan(task.target)
            if self.devices[0].platform == "cpu" and self.job.host is None and not is_even:
                most = hardware.with_short_tail(per_worker, most)
            lanes = hardware.balanced(per_worker, most)
        hardware.check_batch_fits(lanes * count, per_lane, self.devices[0])
        return lanes * count

    def _run_workers(self, kernel: Kernel, workers: int, patience: float) -> bool:
        """Empties the queue, and tells whether stragglers were parked."""
        shared = kernel.place(self.job.shared)
        with concurrent.futures.ThreadPoolExecutor(max(workers - 1, 1)) as pool:
            try:
                others = [
                    pool.submit(self._work, worker, kernel, shared, patience)
                    for worker in range(1, workers)
                ]
                parked = self._work(0, kernel, shared, patience)
                while concurrent.futures.wait(others, BLOCK_SECONDS).not_done:
                    self.tick()
                return any([parked, *(other.result() for other in others)])
            except BaseException:
                self.stop.set()
                raise

    def _work(self, worker: int, kernel: Kernel, shared: Flat, patience: float) -> bool:
        """Runs blocks until this worker has no runs left, and tells whether it parked some.

        It parks its stragglers once idle lanes have wasted more than `patience` seconds.
        """
        ledger, pace, wasted = self.ledger, Pace(kernel.width // len(self.devices)), 0.0
        flat: Flat
        runs, flat = np.full(kernel.width, -1), kernel.blank()  # -1 marks an empty lane
        # Empty lanes compute too. Loading them at first gives them points that lie in the box.
        load = np.ones(kernel.width, bool)
        with self._precision():
            while not self.stop.is_set():
                started, free = time.perf_counter(), np.flatnonzero(runs < 0)
                new = ledger.take(len(free))
                runs[free[: len(new)]], load[free[: len(new)]] = new, True
                if (runs < 0).all():
                    break
                if ledger.parked:
                    flat = self._resume(kernel, runs, load, flat)
                rows = np.where(runs < 0, runs.max(), runs)
                block = Block(self.job.rows(rows), ledger.rows(rows), flat, load, runs >= 0)
                slack = pace.slack if ledger.waiting else UNLIMITED
                if not ledger.waiting and patience == 0:
                    slack = pace.slack + kernel.width * 64
                report = kernel(shared, block, pace.limit, slack, self._evaluator(rows))
                running, flat = np.asarray(report.running), report.runs
                ledger.report(worker, runs, running, list(map(np.asarray, report.outcomes)), flat)
                seconds = time.perf_counter() - started
                pace.learn(int(np.asarray(report.steps).max()), seconds)
                runs, load = np.where(running, runs, -1), np.zeros_like(load)
                if worker == 0:
                    self.tick()
                if not ledger.waiting and 0 < 2 * running.sum() <= kernel.width:
                    wasted += seconds * (1 - running.mean())
                    if wasted > patience:
                        ledger.park(worker)
                        return True
        return False

    def _resume(self, kernel: Kernel, runs: np.ndarray, load: np.ndarray, flat: Flat) -> Flat:
        """Copies the states of parked runs into their lanes, and clears `load` for those lanes."""
        expected = [(leaf.shape, leaf.dtype) for leaf in kernel.run_layout]
        flat = [np.array(leaf) for leaf in flat]
        for lane in np.flatnonzero(load):
            saved = self.ledger.parked.get(int(runs[lane]), [])
            # A checkpoint from another release may lay the state out differently. That run then
            # begins its stage again, which leads to the same bits.
            if [(leaf.shape, leaf.dtype) for leaf in saved] == expected:
                load[lane] = False
                for leaf, value in zip(flat, saved, strict=True):
                    leaf[lane] = value
        return flat

    def _evaluator(self, rows: np.ndarray) -> Evaluator:
        def evaluate(points: np.ndarray, lanes: np.ndarray) -> Fitness:
            assert self.job.host is not None
            with jax.enable_x64(self._users_x64):
                return self.job.host(points, rows[lanes])

        return evaluate
