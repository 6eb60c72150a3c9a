"""Which kernel a job gets for each stage: how wide, whether fused, and whether optimised."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxde.batch import hardware
from jaxde.batch.kernel import Build, Kernel
from jaxde.batch.shelf import Shelf, shelf_for
from jaxde.batch.stepped import SteppedKernel
from jaxde.core.outcome import Outcome
from jaxde.jobs.job import Job
from jaxde.numerics.compiler import may_optimise
from jaxde.search.task import Stage

# Work is evaluations times array elements. Unoptimised code does the first amount in well under a
# second, and optimised code the second.
SMALL_WORK, _SMALL_WORK_OPTIMISED = 10**6, 10**8
_USUAL_EVALS_PER_DIM = 1000  # of a run that converges
_STORED_WIDTHS = 1, 4, 16, 64  # few, so that a small job is likely to find its kernels on disk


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
        return self._of(stage)[1]

    def first(self, stage: Stage) -> Build:
        """The kernel to begin with."""
        wanted, objective = self.wanted(stage), self.job.task.objective
        # The bits of an objective that is not rewritten could depend on the kernel.
        is_free = objective is None or objective.portable or not stage.evaluates
        if self.batch_size is not None or not is_free:
            return wanted
        makeshift = None
        if self._is_small and (wanted.stepped or stage.can_be_stepped(self.job.task)):
            fitting = (width for width in _STORED_WIDTHS if width >= self.runs)
            makeshift = Build(next(fitting, _STORED_WIDTHS[-1]), optimised=False, stepped=True)
        elif self._is_small and not self.is_objective_heavy and may_optimise():
            makeshift = wanted._replace(optimised=False)
        return self.shelf(stage).choose(wanted, -(-self.runs // self.workers), makeshift)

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

    @functools.cached_property
    def _evaluations(self) -> int:
        """How many a stage is likely to make, in all runs."""
        task = self.job.task
        evaluations = int(task.max_evals) // len(task.methods)
        if not (task.restarts or task.ftol == 0):
            evaluations = min(evaluations, _USUAL_EVALS_PER_DIM * task.space.dim)
        return self.runs * evaluations

    @property
    def is_objective_heavy(self) -> bool:
        """Whether it is worth optimising, even beside a stepped kernel that is not."""
        return self._evaluations * self.job.elements_per_point > SMALL_WORK

    @property
    def _is_small(self) -> bool:
        """Whether a stage is likely to run for less time than its best kernel takes to compile."""
        return (
            self._on_one_cpu
            and self._evaluations * self.job.task.space.dim <= SMALL_WORK
            and self._evaluations * self.job.elements_per_point <= _SMALL_WORK_OPTIMISED
        )

    def _width(self, stage: Stage) -> int:
        """The number of lanes in one worker's kernel, over all devices."""
        task, count = self.job.task, len(self.devices)
        per_point = self.job.elements_per_point if stage.evaluates else task.space.dim
        per_lane = stage.rows(task) * per_point * task.space.low.dtype.itemsize
        # The queue's length varies with the seed. Using the job's size avoids new compilations.
        if self.batch_size is not None:
            lanes = -(-min(self.batch_size, self.runs) // count)
        else:
            record = hardware.size_of(self.layout.record)
            most = hardware.most_lanes(per_lane, record, self.devices[0])
            per_worker = -(-self.runs // (self.workers * count))
            is_even = stage.is_short or (task.ftol == 0 and np.isnan(task.target).all())
            if self.devices[0].platform == "cpu" and self.job.host is None and not is_even:
                most = hardware.with_short_tail(per_worker, most, stage.has_population)
            lanes = hardware.balanced(per_worker, most)
        hardware.check_batch_fits(lanes * count, per_lane, self.devices[0])
        return lanes * count
