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

import collections
import concurrent.futures
import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxde.batch import hardware, host_steps
from jaxde.batch.host_kernel import HostKernel
from jaxde.batch.kernel import (
    Block,
    Build,
    Evaluator,
    Flat,
    Kernel,
)
from jaxde.batch.ledger import Lanes, Ledger
from jaxde.batch.shelf import Shelf, shelf_for
from jaxde.batch.supervisor import Supervisor
from jaxde.core.outcome import Outcome
from jaxde.core.state import UNLIMITED
from jaxde.jobs.job import Job
from jaxde.jobs.layout import stages
from jaxde.numerics.compiler import may_optimise
from jaxde.objectives.objective import Measured
from jaxde.search.task import Stage

BLOCK_SECONDS = 0.25  # Ctrl-C, the progress bar and checkpoints get their turn between blocks
SMALL_WORK = 10**6  # evaluations times array elements: up to this, optimising does not pay
_USUAL_EVALS_PER_DIM = 1000  # of a run that converges
_STEPS_TO_NARROW = 64  # moving to a compiled narrow kernel costs about this many steps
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


class Watch:
    """Decides between blocks whether to leave a kernel, for the wanted one or a narrower one."""

    def __init__(self, shelf: Shelf, build: Build, wanted: int, runs: int, narrow: int | None):
        self.shelf, self.build, self.wanted, self.runs = shelf, build, wanted, runs
        self.successor: Build | None = None
        self._narrow = Build(narrow, optimised=True) if narrow and build.optimised else None
        self._idle: dict[int, float] = collections.defaultdict(float)  # seconds, by worker

    @property
    def can_narrow_at_once(self) -> bool:
        return self._narrow in self.shelf.kernels

    def says_leave(self, worker: int, seconds: float, busy: float, is_tail: bool) -> bool:
        """After a block of that many seconds, which left this share of the lanes busy."""
        self.shelf.note(self.build, self.wanted, self.runs, seconds)
        if not busy:
            return False
        if self.shelf.has_lost_too_much(self.build, self.wanted):
            self.successor = Build(self.wanted, optimised=True)
            return True
        if self._narrow and is_tail and busy <= 0.5:
            # The narrow kernel is compiled only once the wide one has wasted as much time.
            self._idle[worker] += seconds * (1 - busy)
            patience = self.shelf.kernels[self.build].compile_seconds
            if self.can_narrow_at_once or self._idle[worker] > patience:
                self.successor = self.successor or self._narrow
                return True
        return False


@dataclasses.dataclass
class Driver:
    """Makes this process's runs of a job, and enters their outcomes in the ledger."""

    job: Job
    layout: Outcome
    ledger: Ledger
    devices: Sequence[jax.Device]
    batch_size: int | None
    supervisor: Supervisor
    # Of lanes that have stopped, given their runs and outcomes: which hold an ending to keep.
    keeps: Callable[[Kernel, np.ndarray, Flat], np.ndarray]

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return jax.enable_x64(self.job.task.space.low.dtype == np.float64)

    def run(self) -> None:
        with self._precision():
            task = self.job.task
            by_number: list[Any] = [*stages(task), task.policy.renewal]
            while (index := self.ledger.first_stage_due()) is not None:
                if self.supervisor.has_stopped:
                    return
                self._run_stage(index, by_number[index])

    def _run_stage(self, index: int, stage: Stage) -> None:
        on_threads = self.job.host is None and [d.platform for d in self.devices] == ["cpu"]
        workers = hardware.cores() if on_threads else 1
        shelf = shelf_for(stage, self.job, self.layout, self.devices)
        width, runs = self._width(stage, workers), -(-len(self.ledger.share) // workers)
        build = Build(width, optimised=True)
        if self._may_stand_in:
            build = shelf.choose(width, runs, self._is_small)
        narrow = len(self.devices) * -(-width // (_NARROWING * len(self.devices)))
        while not self.supervisor.has_stopped and (waiting := self.ledger.line_up(index)):
            kernel = self._kernel(shelf, stage, build)
            may_narrow = build.width > narrow and self.batch_size is None and self.job.host is None
            watch = Watch(shelf, build, width, runs, narrow if may_narrow else None)
            self._run_workers(kernel, min(workers, -(-waiting // kernel.width)), watch)
            build = watch.successor or build
            width = build.width

    @property
    def _may_stand_in(self) -> bool:
        """The bits of an objective that is not rewritten could depend on the kernel."""
        objective = self.job.task.objective
        return self.batch_size is None and (objective is None or objective.portable)

    @property
    def _is_small(self) -> bool:
        """Whether a stage is likely to run for less time than optimising its kernel would take."""
        task = self.job.task
        evaluations = int(task.max_evals) // len(task.methods)
        if not (task.restarts or task.ftol == 0):
            evaluations = min(evaluations, _USUAL_EVALS_PER_DIM * task.space.dim)
        work = len(self.ledger.share) * evaluations * self.job.elements_per_point
        on_one_cpu = [device.platform for device in self.devices] == ["cpu"]
        return work <= SMALL_WORK and on_one_cpu and may_optimise()

    def _kernel(self, shelf: Shelf, stage: Stage, build: Build) -> Kernel:
        if build not in shelf.kernels:
            kind = HostKernel if self.job.host is not None and stage.evaluates else Kernel
            with self.supervisor.show.compiling():
                shelf.kernels[build] = kind(stage, self.job, self.layout, build, self.devices)
        return shelf.kernels[build]

    def _width(self, stage: Stage, workers: int) -> int:
        """The number of lanes in one worker's kernel, over all devices."""
        task, count = self.job.task, len(self.devices)
        per_point = self.job.elements_per_point if stage.evaluates else task.space.dim
        per_lane = stage.rows(task) * per_point * task.space.low.dtype.itemsize
        # The queue's length varies with the seed. Using the job's size avoids new compilations.
        runs = len(self.ledger.share)
        if self.batch_size is not None:
            lanes = -(-min(self.batch_size, runs) // count)
        else:
            record = hardware.size_of(self.layout.record)
            most = hardware.most_lanes(per_lane, record, self.devices[0])
            per_worker = -(-runs // (workers * count))
            is_even = task.ftol == 0 and np.isnan(task.target).all()
            is_even |= stage.is_short
            if self.devices[0].platform == "cpu" and self.job.host is None and not is_even:
                most = hardware.with_short_tail(per_worker, most)
            lanes = hardware.balanced(per_worker, most)
        hardware.check_batch_fits(lanes * count, per_lane, self.devices[0])
        return lanes * count

    def _run_workers(self, kernel: Kernel, workers: int, watch: Watch) -> None:
        """Works until the queue is empty, or until `watch` has had the runs parked."""
        shared = kernel.place(self.job.shared)
        with concurrent.futures.ThreadPoolExecutor(max(workers - 1, 1)) as pool:
            try:
                others = [
                    pool.submit(self._work, worker, kernel, shared, watch)
                    for worker in range(1, workers)
                ]
                self._work(0, kernel, shared, watch)
                while concurrent.futures.wait(others, BLOCK_SECONDS).not_done:
                    self.supervisor.tick()
                for other in others:
                    other.result()
            except BaseException:
                self.supervisor.stop.set()
                raise

    def _work(self, worker: int, kernel: Kernel, shared: Flat, watch: Watch) -> None:
        """Runs blocks until this worker has no runs left, or has parked them."""
        ledger, supervisor = self.ledger, self.supervisor
        pace = Pace(kernel.width // len(self.devices))
        flat: Flat
        runs, flat = np.full(kernel.width, -1), kernel.blank()  # -1 marks an empty lane
        # Empty lanes compute too. Loading them at first gives them points that lie in the box.
        load = np.ones(kernel.width, bool)
        with self._precision():
            while not supervisor.stop.is_set():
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
                if not ledger.waiting and watch.can_narrow_at_once:
                    slack = pace.slack + kernel.width * _STEPS_TO_NARROW
                limit = 1 if supervisor.wants_each_step else pace.limit
                report = kernel(shared, block, limit, slack, self._evaluator(rows))
                running, flat = np.asarray(report.running), report.runs
                self._enter(
                    worker,
                    kernel,
                    Lanes(runs, flat, list(map(np.asarray, report.outcomes))),
                    running,
                )
                if isinstance(report.error, host_steps.OutOfTime):
                    supervisor.stop.set()
                elif report.error is not None:
                    raise report.error
                seconds = time.perf_counter() - started
                pace.learn(int(np.asarray(report.steps).max()), seconds)
                runs, load = np.where(running, runs, -1), np.zeros_like(load)
                if worker == 0:
                    supervisor.tick(kernel.stage.evaluates)
                if watch.says_leave(worker, seconds, running.mean(), not ledger.waiting):
                    ledger.park(worker)
                    return

    def _enter(self, worker: int, kernel: Kernel, lanes: Lanes, running: np.ndarray) -> None:
        stopped = np.where(running, -1, lanes.runs)
        self.ledger.report(worker, lanes, running, self.keeps(kernel, stopped, lanes.outcomes))
        if self.job.host is not None:
            stopped = stopped[stopped >= 0]
            self.job.host.forget(stopped[self.ledger.have_ended(stopped)].tolist())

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
        def evaluate(points: np.ndarray, lanes: np.ndarray, margins: int) -> Measured:
            assert self.job.host is not None
            deadline = time.time() + self.supervisor.deadline - time.monotonic()
            with self.supervisor.as_the_user_has_it():
                return host_steps.evaluate(
                    self.job.host, points, rows[lanes], margins, self.ledger.evaluated, deadline
                )

        return evaluate
