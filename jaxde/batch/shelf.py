"""The kernels that have been compiled, and when another one is worth its compilation.

A job wants an optimised kernel of a certain width. Where the bits do not depend on it, the job can
make do with a *stand-in*: a kernel of another width that is already there, or for a small job one
that is compiled without optimisation, in half the time. The wanted kernel is compiled once its
stand-ins have lost as much time as that takes. So the choice never costs more than about twice
what hindsight would.
"""

import collections
from collections.abc import Sequence

import jax

from jaxde.batch.kernel import Build, Kernel
from jaxde.core.outcome import Outcome
from jaxde.jobs.job import Job
from jaxde.numerics.compiler import may_optimise
from jaxde.search.task import Stage

_SHAPES_KEPT = 32
_PLAIN_SLOWDOWN = 5  # of a kernel that is not optimised
_OVERHEAD_LANES = 4  # a step has a fixed cost, of about this many lanes
_HARMLESS, _TOLERABLE = 1.1, 2  # slowdowns


class Shelf:
    """The kernels of one stage, for jobs of one shape. They differ in width and optimisation."""

    def __init__(self) -> None:
        self.kernels: dict[Build, Kernel] = {}
        self.lost: dict[int, float] = collections.defaultdict(float)  # seconds, by wanted width

    def choose(self, width: int, runs: int, is_small: bool) -> Build:
        """For a worker that has `runs` to make, and would like `width` lanes."""
        wanted = Build(width, optimised=True)
        if wanted in self.kernels:
            return wanted
        if not self.kernels:
            return Build(width, optimised=not is_small)
        best = min(self.kernels, key=lambda build: slowdown(build, width, runs))
        is_bearable = is_small or slowdown(best, width, runs) <= _TOLERABLE
        return best if is_bearable and not self.has_lost_too_much(best, width) else wanted

    def note(self, build: Build, width: int, runs: int, seconds: float) -> None:
        """Counts what a block of that many seconds has lost, against the wanted kernel."""
        if (factor := slowdown(build, width, runs)) > _HARMLESS:
            self.lost[width] += seconds * (1 - 1 / factor)

    def has_lost_too_much(self, build: Build, width: int) -> bool:
        is_stand_in = build != Build(width, optimised=True)
        return is_stand_in and self.lost[width] > self.kernels[build].compile_seconds


def slowdown(build: Build, width: int, runs: int) -> float:
    """Roughly how many times longer `runs` take in that build than in the wanted kernel."""

    def cost(lanes: int) -> int:
        return -(-runs // lanes) * (lanes + _OVERHEAD_LANES)

    return cost(build.width) / cost(width) * (1 if build.optimised else _PLAIN_SLOWDOWN)


_shelves: collections.OrderedDict[tuple[object, ...], Shelf] = collections.OrderedDict()


def shelf_for(stage: Stage, job: Job, layout: Outcome, devices: Sequence[jax.Device]) -> Shelf:
    """The most recently used shelves are kept."""
    leaves = jax.tree.leaves((job.first_task(), layout))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = stage, job.description, shapes, tuple(devices), may_optimise()
    _shelves[key] = shelf = _shelves.pop(key, None) or Shelf()
    while len(_shelves) > _SHAPES_KEPT:
        _shelves.popitem(last=False)
    return shelf
