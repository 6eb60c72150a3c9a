"""Takes all runs of a job through their stages, and keeps the lanes full.

`kernel.py` says what a kernel, a lane and a block are.

The driver queues the runs at the stage where most are due. Each worker thread has lanes of its
own, and between blocks it replaces the runs that have stopped with runs from the queue. Once the
queue is empty, a few long runs may keep a mostly idle kernel going. These stragglers are *parked*:
their states are set aside in the ledger, and then resumed in a narrower kernel. Where runs
come back to a stage, they are also parked until the other stages have sent more to fill the lanes.
"""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxde import signals
from jaxde.algorithms.core.state import UNLIMITED
from jaxde.engine import evaluation, host_steps, memory
from jaxde.engine.choice import Choice
from jaxde.engine.kernel import Block, Build, Flat, Kernel, Limits
from jaxde.engine.shelf import Shelf
from jaxde.engine.stepped import SteppedKernel
from jaxde.engine.supervisor import Supervisor
from jaxde.outcome import Outcome
from jaxde.run.job import Job
from jaxde.run.layout import stages
from jaxde.run.task import Stage
from jaxde.store.ledger import Lanes, Ledger
from jaxde.store.packing import Packed, Packing, Row

BLOCK_SECONDS = 0.25  # Ctrl-C, the progress bar and checkpoints get their turn between blocks
# A step of a descent or a decision has a hundred tiny loops, and takes this long in any kernel.
_LEAST_STEP_SECONDS = 2e-4
_STEPS_TO_NARROW = 64  # moving to a compiled narrow kernel costs about this many steps
_WORTH_REFILLING = 0.75  # with this share of the lanes busy, other stages may send more runs
_FEW_RUNS = 4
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

    def __init__(
        self,
        shelf: Shelf,
        build: Build,
        wanted: Build,
        runs: int,
        narrow: Build | None,
        idle: dict[int, float],
    ) -> None:
        self.shelf, self.build, self.wanted, self.runs = shelf, build, wanted, runs
        self.successor: Build | None = None
        self.has_yielded = False  # to another stage
        self.shortage: Exception | None = None  # with which a worker has run out of memory
        self._narrow, self._idle = narrow, idle

    @property
    def can_narrow_at_once(self) -> bool:
        return self._narrow in self.shelf.kernels

    def says_leave(self, worker: int, seconds: float, busy: float, is_tail: bool) -> bool:
        """After a block of that many seconds, which left this share of the lanes busy."""
        self.shelf.note(self.build, self.wanted, self.runs, seconds)
        if is_tail and busy <= 0.5:
            self._idle[worker] += seconds * (1 - busy)
        if not busy:
            return False
        if self.shelf.has_lost_too_much(self.build, self.wanted):
            self.successor = self.wanted
            return True
        if self._narrow and is_tail and busy <= 0.5:
            # The narrow kernel is compiled only once the wide one has wasted as much time.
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
    keeps: Callable[[Kernel, np.ndarray, Packed], np.ndarray]

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return jax.enable_x64(self.job.task.space.low.dtype == np.float64)

    def __post_init__(self) -> None:
        runs = len(self.ledger.share)
        self._choice = Choice(self.job, self.layout, runs, self.devices, self.batch_size)
        self._packing = Packing(self.layout)
        # An accelerator does better to finish a stage than to come back to the host.
        is_cpu = self.devices[0].platform == "cpu"
        self._may_yield = is_cpu and self.job.task.policy.goes_back and runs > _FEW_RUNS
        self._idle: dict[Stage, dict[int, float]] = {}  # seconds of empty lanes, by worker
        # What holds for a kernel is worked out once, since a run may come to it many times.
        self._workers: dict[Kernel, int] = {}  # that the memory has room for
        self._shared: dict[bool, Flat] = {}  # on the devices, for stepped and for fused kernels
        self._paces: dict[tuple[Kernel, int], Pace] = {}

    def _job_in(self, kernel: Kernel) -> Job:
        return self.job.bare if kernel.build.stepped else self.job

    @functools.cached_property
    def _evaluation(self) -> evaluation.Compiled | evaluation.OnTheHost:
        if self.job.host is None:
            return evaluation.Compiled(self.job, self._choice.is_objective_heavy)
        return evaluation.OnTheHost(self.job, self.ledger, self.supervisor)

    def run(self) -> None:
        with self._precision():
            task = self.job.task
            by_number: list[Any] = [*stages(task), task.policy.renewal]
            # Under a time limit, the search comes first.
            looks_ahead = self.ledger.stage_due() == 0 and self.supervisor.deadline == np.inf
            ahead = self._compile_ahead(by_number[:-1]) if looks_ahead else []
            while (index := self.ledger.stage_due()) is not None:
                if self.supervisor.has_stopped:
                    return
                self._run_stage(index, by_number[index])
            for kernel in ahead:
                if kernel.build.stepped:  # one that no run needed is stored all the same
                    kernel.wait()

    def _compile_ahead(self, every: list[Stage]) -> list[Kernel]:
        """One is traced while another compiles. A descent compiles longest, so it is first."""
        usual = [stage for stage in every if stage.hints(self.job.task).is_usual]
        usual.sort(key=lambda stage: (stage.has_population, not stage.evaluates))
        return [self._kernel(stage, self._choice.first(stage)) for stage in usual]

    def _kernel(self, stage: Stage, build: Build) -> Kernel:
        signals.act()
        is_new = build not in self._choice.shelf(stage).kernels
        with self.supervisor.compiling() if is_new else contextlib.nullcontext():
            kernel = self._choice.kernel(stage, build)
            if isinstance(kernel, SteppedKernel) and stage.evaluates:
                self._evaluation.prepare(kernel)
        return kernel

    def _run_stage(self, index: int, stage: Stage) -> None:
        choice, count = self._choice, len(self.devices)
        build, wanted, runs = choice.first(stage), choice.wanted(stage), choice.runs
        narrow = Build(count * -(-wanted.width // (_NARROWING * count)), optimised=True)
        shelf = choice.shelf(stage)
        idle = self._idle.setdefault(stage, collections.defaultdict(float))
        while not self.supervisor.has_stopped and (waiting := self.ledger.line_up(index)):
            may_narrow = build.optimised and not build.stepped and self.batch_size is None
            may_narrow &= build.width > narrow.width
            if may_narrow and narrow in shelf.kernels and 2 * waiting <= build.width:
                build, wanted, may_narrow = narrow, narrow, False
            kernel = self._kernel(stage, build)
            if not (workers := self._workers.get(kernel) or self._take_up(kernel)):
                return
            each = -(-runs // choice.workers)
            watch = Watch(shelf, build, wanted, each, narrow if may_narrow else None, idle)
            self._run_workers(kernel, min(workers, -(-waiting // kernel.width)), watch)
            if watch.shortage is not None:
                return self._narrow(kernel, cause=watch.shortage)
            if watch.has_yielded:
                return
            build = wanted = watch.successor or build

    def _take_up(self, kernel: Kernel) -> int:
        """Readies a kernel, and returns its number of workers, or 0 if it is too wide to fit."""
        stepped = kernel.build.stepped
        try:
            with self.supervisor.compiling() if kernel.is_compiling else contextlib.nullcontext():
                kernel.wait()
                needed = kernel.needed_bytes
                if isinstance(kernel, SteppedKernel) and kernel.stage.evaluates:
                    needed += self._evaluation.needed_bytes(kernel)
            if stepped not in self._shared:
                self._shared[stepped] = kernel.place(self._job_in(kernel).shared)
        except Exception as error:
            if not memory.has_run_out(error):
                raise
            self._narrow(kernel, cause=error)
            return 0
        workers = 1 if stepped else self._choice.workers
        if workers * needed > memory.SURE_TO_FIT:
            room = max(min(map(memory.room, self.devices)), 1)
            if needed <= room and kernel.width == 1:
                workers = min(workers, room // needed)
            elif workers * needed > room:
                self._narrow(kernel, workers * needed / room, needed)
                return 0
        self._workers[kernel] = workers
        return workers

    def _narrow(
        self,
        kernel: Kernel,
        excess: float = 2,
        needed: int | None = None,
        cause: Exception | None = None,
    ) -> None:
        if not self._choice.narrow(kernel, excess):
            raise memory.one_run_is_too_large(self.devices[0], needed) from cause

    def _run_workers(self, kernel: Kernel, workers: int, watch: Watch) -> None:
        """Works until the queue is empty, or until `watch` has had the runs parked."""
        if workers == 1:
            return self._work(0, kernel, watch)
        with concurrent.futures.ThreadPoolExecutor(workers - 1) as pool:
            try:
                others = [
                    pool.submit(self._work, worker, kernel, watch) for worker in range(1, workers)
                ]
                self._work(0, kernel, watch)
                while concurrent.futures.wait(others, BLOCK_SECONDS).not_done:
                    self.supervisor.tick()
                for other in others:
                    other.result()
            except BaseException:
                self.supervisor.stop.set()
                raise

    def _work(self, worker: int, kernel: Kernel, watch: Watch) -> None:
        """Runs blocks until this worker has no runs left, or has parked them."""
        ledger, supervisor = self.ledger, self.supervisor
        shared = self._shared[kernel.build.stepped]
        job, lanes = self._job_in(kernel), kernel.width // len(self.devices)
        pace = self._paces.setdefault((kernel, worker), Pace(lanes))
        flat: Flat
        runs, flat = np.full(kernel.width, -1), kernel.blank  # -1 marks an empty lane
        # Empty lanes compute too. Loading them at first gives them points that lie in the box.
        load = np.ones(kernel.width, bool)
        with self._precision():
            while not supervisor.stop.is_set():
                started, free = time.perf_counter(), np.flatnonzero(runs < 0)
                new = ledger.take(len(free))
                runs[free[: len(new)]], load[free[: len(new)]] = new, True
                if (runs < 0).all():
                    break
                if ledger.parked and not ledger.parked.keys().isdisjoint(new.tolist()):
                    flat = self._resume(kernel, runs, load, flat)
                rows = np.where(runs < 0, runs.max(), runs)
                block = Block(job.rows(rows), ledger.rows(rows), flat, load, runs >= 0)
                slack = pace.slack if ledger.waiting or self._may_yield else UNLIMITED
                if not ledger.waiting and watch.can_narrow_at_once:
                    slack = min(slack, pace.slack + kernel.width * _STEPS_TO_NARROW)
                limit = 1 if supervisor.wants_each_step else pace.limit
                evaluate = None
                if isinstance(kernel, SteppedKernel) and kernel.stage.evaluates:
                    evaluate = self._evaluation.of_lanes(kernel, rows)
                    started = time.perf_counter()  # it may have waited for the compiler
                limits = Limits(limit, slack, started + BLOCK_SECONDS)
                try:
                    report = kernel(shared, block, limits, evaluate)
                    if self.devices[0].platform != "cpu":  # one wait, and not one for each array
                        jax.copy_to_host_async((report.running, report.outcomes, report.steps))
                    running, flat = np.asarray(report.running), report.runs
                    outcomes = Packed(self._packing, list(map(np.asarray, report.outcomes)))
                except Exception as error:
                    if not memory.has_run_out(error):
                        raise
                    watch.shortage = error
                    return ledger.park(worker)
                self._enter(
                    worker, kernel, Lanes(runs, Packed(kernel.packing, flat), outcomes), running
                )
                if isinstance(report.error, host_steps.OutOfTime):
                    supervisor.stop.set()
                elif report.error is not None:
                    raise report.error
                seconds, steps = time.perf_counter() - started, int(np.asarray(report.steps).max())
                pace.learn(steps, seconds)
                seconds = max(seconds - self._unavoidable(kernel, steps), 0)
                runs, load = np.where(running, runs, -1), np.zeros_like(load)
                if worker == 0:
                    supervisor.tick(kernel.stage.evaluates)
                busy, is_tail = running.mean(), not ledger.waiting
                if self._may_yield and is_tail and 0 < busy <= _WORTH_REFILLING:
                    watch.has_yielded |= not ledger.is_busiest(ledger.outcomes.stage[runs.max()])
                if watch.says_leave(worker, seconds, busy, is_tail) or (busy and watch.has_yielded):
                    ledger.park(worker)
                    return

    def _unavoidable(self, kernel: Kernel, steps: int) -> float:
        """The seconds of the last block that any other kernel would have taken too."""
        if not kernel.build.stepped:
            return 0
        on_host, self._evaluation.seconds = self._evaluation.seconds, 0
        return on_host + (0 if kernel.stage.has_population else _LEAST_STEP_SECONDS * max(steps, 1))

    def _enter(self, worker: int, kernel: Kernel, lanes: Lanes, running: np.ndarray) -> None:
        stopped = np.where(running, -1, lanes.runs)
        self.ledger.report(worker, lanes, running, self.keeps(kernel, stopped, lanes.outcomes))
        if self.job.host is not None:
            stopped = stopped[stopped >= 0]
            self.job.host.forget(stopped[self.ledger.have_ended(stopped)].tolist())

    def _resume(self, kernel: Kernel, runs: np.ndarray, load: np.ndarray, flat: Flat) -> Flat:
        """Copies the states of parked runs into their lanes, and clears `load` for those lanes."""
        expected = [(leaf.shape, leaf.dtype) for leaf in kernel.run_layout]
        flat = [np.array(table) for table in flat]
        leaves = kernel.packing.unpack(flat)
        for lane in np.flatnonzero(load).tolist():
            saved = self.ledger.parked.get(int(runs[lane]), ())
            if isinstance(saved, Row):
                load[lane] = False
                for table, own in zip(flat, saved.packed.arrays, strict=True):
                    table[lane] = own[saved.lane]
            # A checkpoint from another release may lay the state out differently. That run then
            # begins its stage again, which leads to the same bits.
            elif saved and [(leaf.shape, leaf.dtype) for leaf in saved] == expected:
                load[lane] = False
                for leaf, value in zip(leaves, saved, strict=True):
                    leaf[lane] = value
        return flat
