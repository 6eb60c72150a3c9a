"""The kernels that have been compiled, and when another one is worth its compilation.

A job wants a fused, optimised kernel of a certain width. Where the bits do not depend on it, the
job can make do with a *stand-in*: a kernel of another width that is already there, or for a small
job a *makeshift* that takes little or no time to compile. The wanted kernel is compiled once its
stand-ins have lost as much time as that takes. So the choice never costs more than about twice
what hindsight would.
"""

import collections
import functools
from collections.abc import Sequence

import jax

from jaxde.engine.kernel import Build, Kernel
from jaxde.numerics.compiler import may_optimise
from jaxde.numerics.recent import recall
from jaxde.outcome import Outcome
from jaxde.run.job import Job
from jaxde.run.task import Stage

_SHAPES_KEPT = 128
_PLAIN_SLOWDOWN = 5  # of a kernel that is not optimised, or is stepped from Python
# A step has a fixed cost, of about this many lanes. An accelerator launches dozens of kernels for
# it, in whose time it could move the populations of thousands of runs.
_OVERHEAD_ON_CPU, _OVERHEAD_ELSEWHERE = 4, 2**13
_HARMLESS, _TOLERABLE = 1.1, 2  # slowdowns


class Shelf:
    """The kernels of one stage, for jobs of one shape. They differ in their `Build`."""

    def __init__(self, platform: str) -> None:
        self._overhead = _OVERHEAD_ON_CPU if platform == "cpu" else _OVERHEAD_ELSEWHERE
        self.kernels: dict[Build, Kernel] = {}
        self.lost: dict[Build, float] = collections.defaultdict(float)  # seconds, by wanted build

    def choose(self, wanted: Build, runs: int, makeshift: Build | None) -> Build:
        """For a worker that has `runs` to make."""
        if wanted in self.kernels:
            return wanted
        if not self.kernels:
            return makeshift or wanted
        slowdown = functools.partial(self._slowdown, wanted=wanted, runs=runs)
        best = min(self.kernels, key=slowdown)
        if self.has_lost_too_much(best, wanted):
            return wanted
        fallback = makeshift or wanted
        return best if slowdown(best) <= _TOLERABLE * slowdown(fallback) else fallback

    def note(self, build: Build, wanted: Build, runs: int, seconds: float) -> None:
        """Counts what a block of that many seconds has lost, against the wanted kernel."""
        if (factor := self._slowdown(build, wanted, runs)) > _HARMLESS:
            self.lost[wanted] += seconds * (1 - 1 / factor)

    def has_lost_too_much(self, build: Build, wanted: Build) -> bool:
        return build != wanted and self.lost[wanted] > self.kernels[build].compile_seconds

    def _slowdown(self, build: Build, wanted: Build, runs: int) -> float:
        """Roughly how many times longer `runs` take in that build than in the wanted one."""

        def cost(lanes: int) -> int:
            return -(-runs // lanes) * (lanes + self._overhead)

        is_slow = not build.optimised or build.stepped > wanted.stepped
        return cost(build.width) / cost(wanted.width) * (_PLAIN_SLOWDOWN if is_slow else 1)


_shelves: collections.OrderedDict[tuple[object, ...], Shelf] = collections.OrderedDict()


def shelf_for(stage: Stage, job: Job, layout: Outcome, devices: Sequence[jax.Device]) -> Shelf:
    """The most recently used shelves are kept."""
    leaves = jax.tree.leaves((job.first_task(), layout))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = stage, job.description, shapes, tuple(devices), may_optimise()
    return recall(_shelves, key, lambda: Shelf(devices[0].platform), _SHAPES_KEPT)
