"""A guard for hardware and compilers that were never tested: some results are computed again.

The objective is evaluated again at the best points of some runs, in a way that shares little with
the search's kernel: on the CPU, one point at a time, and compiled without optimisation.
"""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxde.algorithms.core.generation import tidy
from jaxde.aliases import AnyArray, Shape
from jaxde.engine import hardware
from jaxde.inputs.objectives.objective import Objective
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.compiler import compile_plainly, only_on
from jaxde.numerics.jaxprs import equations
from jaxde.run.job import Job
from jaxde.store.ledger import Ledger

REASON = "a check on the CPU gave other bits than the search did"

_POINTS = 16  # this many of the best runs are checked, and as many from all over the job
_SECONDS, _SECONDS_PER_STEP = 0.05, 0.005  # rough compile time: fixed, and per operation
_SHARE = 0.03  # the share of a job's time that an optional check may cost


def is_due(job: Job, devices: Sequence[jax.Device], seconds: float, resumed: bool) -> bool:
    """Whether to check a job. A short one that ran wholly on one CPU device is not checked.

    Nor is a noisy one, since the key that gave a value is not kept.
    """
    assert job.task.objective is not None
    if job.task.objective.is_noisy:
        return False
    if resumed or [device.platform for device in devices] != ["cpu"] or jax.process_count() > 1:
        return True
    steps = sum(1 for _ in equations(job.task.objective.value.jaxpr, into_portable=True))
    return _SECONDS + _SECONDS_PER_STEP * steps < _SHARE * seconds


def confirms(job: Job, ledger: Ledger) -> bool:
    """Whether the sampled runs of this host have the values that the CPU gives. Warns if not."""
    if (cpu := hardware.cpu()) is None:
        warnings.warn(
            "the result's bits were not checked, since JAX has no CPU backend here: "
            "add cpu to JAX_PLATFORMS",
            stacklevel=4,
        )
        return True
    runs, outcomes = _sample(ledger), ledger.outcomes
    if not len(runs):
        return True
    with jax.enable_x64(outcomes.x.dtype == np.float64):
        again = _evaluate(job, runs, outcomes.x, cpu)
    found = np.stack([leaf[runs] for leaf in jax.tree.leaves(outcomes.fitness)], 1)
    differs = (found != again) | (np.signbit(found) != np.signbit(again))
    differs &= ~(np.isnan(found) & np.isnan(again))
    if differs.any():
        row, column = np.argwhere(differs)[0]
        warnings.warn(
            f"this result is not portable: for {differs.any(1).sum()} of {len(runs)} runs that "
            f"were checked, the CPU gives other bits than the search did. Run "
            f"{job.first_run + int(runs[row])} has {found[row, column]}, and the CPU gives "
            f"{again[row, column]}. Run `jaxde verify` on this machine, and check XLA_FLAGS",
            stacklevel=4,
        )
    return not differs.any()


def _sample(ledger: Ledger) -> np.ndarray:
    """The best runs and some others. The best values are often round, which can hide a fault."""
    runs = ledger.share.start + np.flatnonzero(
        ledger.own((ledger.outcomes.nfev > 0) & ~ledger.is_foreign)
    )
    if len(runs) <= 2 * _POINTS:
        return runs
    best = np.argpartition(ledger.outcomes.fitness.value[runs], _POINTS)[:_POINTS]
    return runs[np.union1d(best, np.linspace(0, len(runs) - 1, _POINTS).astype(int))]


def _evaluate(job: Job, runs: np.ndarray, x: np.ndarray, cpu: jax.Device) -> np.ndarray:
    """For each run, its value and, if there are constraints, its violation."""
    objective: Any = job.first_task().objective
    shared = jax.device_put(dataclasses.replace(objective, own=[]), cpu)
    rows = [(job.task_of(run).objective.own, x[run]) for run in runs]  # type: ignore[union-attr]
    leaves, structure = jax.tree.flatten((shared, *rows[0]))
    compiled = _compiled(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), cpu)
    return np.array([jax.tree.leaves(compiled(shared, *row)) for row in rows])


@functools.lru_cache(64)
def _compiled(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[Shape, np.dtype], ...], cpu: jax.Device
) -> Compiled:
    def guard(shared: Objective, own: list[AnyArray], x: Array) -> Fitness:
        return tidy(dataclasses.replace(shared, own=own).prepared()(x))

    here = only_on(cpu)
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*s, sharding=here) for s in shapes)
    return compile_plainly(jax.jit(guard, out_shardings=here).lower(*arguments))
