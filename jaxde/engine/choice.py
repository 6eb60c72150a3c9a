"""Where a job runs, and its kernel for each stage: how wide, and whether fused and optimised."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxde.engine import hardware, memory
from jaxde.engine.kernel import Build, Kernel
from jaxde.engine.shelf import Shelf, shelf_for
from jaxde.engine.stepped import SteppedKernel
from jaxde.numerics.compiler import may_optimise
from jaxde.numerics.trees import size_of
from jaxde.outcome import Outcome
from jaxde.run.job import Job
from jaxde.run.task import Stage

# Work is evaluations times array elements. Unoptimised code does the first amount in well under a
# second, and optimised code the second.
SMALL_WORK, _SMALL_WORK_OPTIMISED = 10**6, 10**8
_USUAL_EVALS_PER_DIM = 1000  # of a run that converges
_STORED_WIDTHS = 1, 4, 16, 64  # few, so that a small job is likely to find its kernels on disk
# An accelerator takes about 100 microseconds to launch the kernels of a step, however little they
# do. In that time a single core gets through a step of this many array elements.
_NARROW_STEP = 2**13
_LEAST_COPIES = 4  # of its largest array, a lane needs at least so many


def _evaluations(job: Job, runs: int) -> int:
    """How many a stage is likely to make, in all runs."""
    task = job.task
    evaluations = int(task.max_evals) // len(task.methods)
    if not (task.restarts or task.ftol == 0):
        evaluations = min(evaluations, _USUAL_EVALS_PER_DIM * task.space.dim)
    return runs * evaluations


def _is_small(job: Job, runs: int) -> bool:
    """Whether a CPU is likely to end a stage sooner than its best kernel could be compiled."""
    evaluations = _evaluations(job, runs)
    return (
        evaluations * job.task.space.dim <= SMALL_WORK
        and evaluations * job.elements_per_point <= _SMALL_WORK_OPTIMISED
    )


def quickest_devices(
    job: Job, default: Sequence[jax.Device], is_portable: bool
) -> Sequence[jax.Device]:
    """The CPU in place of the `default` accelerators, if it is quicker and has the same bits."""
    if default[0].platform == "cpu" or (cpu := hardware.cpu()) is None:
        return default
    if job.host is not None:  # only the search is compiled, and that is always portable
        return [cpu]
    points = job.runs * job.task.algorithm.size(job.task.space.dim)
    is_narrow = points * job.elements_per_point <= _NARROW_STEP
    return [cpu] if is_portable and (is_narrow or _is_small(job, job.runs)) else default


@dataclasses.dataclass
class Choice:
    """For `runs` runs of a job, which are this process's share."""

    job: Job
    layout: Outcome
    runs: int
    devices: Sequence[jax.Device]
    batch_size: int | None

    def __post_init__(self) -> None:
        self._on_one_cpu = [device.platform for device in self.devices] == ["cpu"]
        self._known: dict[Stage, tuple[Shelf, Build]] = {}
        self._widest: dict[Stage, int] = {}  # where a wider kernel has not fitted the memory

    @functools.cached_property
    def workers(self) -> int:
        """The threads that run fused kernels. Python steps the others, and so takes one."""
        has_threads = self._on_one_cpu and self.job.host is None and self.runs > 1
        return hardware.cores() if has_threads else 1

    def _of(self, stage: Stage) -> tuple[Shelf, Build]:
        if stage not in self._known:
            on_host = self.job.host is not None
            job = self.job.bare if on_host else self.job
            wanted = Build(self._width(stage), optimised=True, stepped=on_host)
            self._known[stage] = shelf_for(stage, job, self.layout, self.devices), wanted
        return self._known[stage]

    def shelf(self, stage: Stage) -> Shelf:
        return self._of(stage)[0]

    def wanted(self, stage: Stage) -> Build:
        """The quickest kernel, once it is compiled."""
        return self._fitting(stage, self._of(stage)[1])

    def _fitting(self, stage: Stage, build: Build) -> Build:
        return build._replace(width=min(build.width, self._widest.get(stage, build.width)))

    def narrow(self, kernel: Kernel, excess: float) -> bool:
        """Notes that the kernel needs `excess` times the memory that it has. False if it has only
        one lane. Halving makes it likely that the next such job finds the narrower kernel compiled.
        """
        count = len(self.devices)
        lanes = -(-kernel.width // (count * 2 ** math.ceil(math.log2(excess))))
        self._widest[kernel.stage] = count * lanes
        return kernel.width > count

    def first(self, stage: Stage) -> Build:
        """The kernel to begin with."""
        wanted, objective = self.wanted(stage), self.job.task.objective
        # The bits of an objective that is not rewritten could depend on the kernel.
        is_free = objective is None or objective.portable or not stage.evaluates
        if self.batch_size is not None or not is_free:
            return wanted
        makeshift = None
        if self._is_small and (wanted.stepped or stage.hints(self.job.task).can_be_stepped):
            fitting = (width for width in _STORED_WIDTHS if width >= self.runs)
            makeshift = Build(next(fitting, _STORED_WIDTHS[-1]), optimised=False, stepped=True)
        elif self._is_small and not self.is_objective_heavy and may_optimise():
            makeshift = wanted._replace(optimised=False)
        chosen = self.shelf(stage).choose(wanted, -(-self.runs // self.workers), makeshift)
        return self._fitting(stage, chosen)

    def kernel(self, stage: Stage, build: Build) -> Kernel:
        """It may still be compiling."""
        kernels = self.shelf(stage).kernels
        if build not in kernels and build.stepped:
            common = shelf_for(stage, self.job.bare, self.layout, self.devices).kernels
            if build not in common:
                common[build] = SteppedKernel(
                    stage, self.job.bare, self.layout, build, self.devices
                )
            kernels[build] = common[build]
        elif build not in kernels:
            kernels[build] = Kernel(stage, self.job, self.layout, build, self.devices)
        return kernels[build]

    @property
    def is_objective_heavy(self) -> bool:
        """Whether it is worth optimising, even beside a stepped kernel that is not."""
        return _evaluations(self.job, self.runs) * self.job.elements_per_point > SMALL_WORK

    @functools.cached_property
    def _is_small(self) -> bool:
        return self._on_one_cpu and _is_small(self.job, self.runs)

    def _width(self, stage: Stage) -> int:
        """The number of lanes in one worker's kernel, over all devices."""
        task, count = self.job.task, len(self.devices)
        per_point = self.job.elements_per_point if stage.evaluates else task.space.dim
        per_lane = stage.hints(task).rows * per_point * task.space.low.dtype.itemsize
        # The queue's length varies with the seed. Using the job's size avoids new compilations.
        if self.batch_size is not None:
            lanes = -(-min(self.batch_size, self.runs) // count)
        else:
            stored = size_of(self.layout.record) + self._gradient_bytes(stage)
            most = hardware.most_lanes(per_lane, stored, self.devices[0])
            per_worker = -(-self.runs // (self.workers * count))
            is_even = stage.hints(task).is_short or (task.ftol == 0 and np.isnan(task.target).all())
            if self.devices[0].platform == "cpu" and self.job.host is None and not is_even:
                most = hardware.with_short_tail(per_worker, most, stage.has_population)
            lanes = hardware.balanced(per_worker, most)
        # What cannot possibly fit a CPU is not even compiled.
        least = _LEAST_COPIES * per_lane * count
        if self.devices[0].platform == "cpu" and lanes * least > memory.SURE_TO_FIT:
            lanes = min(lanes, memory.room(self.devices[0]) // least)
            if not lanes:
                raise memory.one_run_is_too_large(self.devices[0], least)
        return lanes * count

    def _gradient_bytes(self, stage: Stage) -> int:
        """By how much the gradient's largest array exceeds the value's, if the stage takes it."""
        task = self.job.task
        gradient = task.objective.gradient if task.objective else None
        if gradient is None or not (stage.needs_slopes(task) or stage.hints(task).polishes):
            return 0
        elements = max(gradient.largest_array - self.job.elements_per_point, 0)
        return elements * task.space.low.dtype.itemsize
