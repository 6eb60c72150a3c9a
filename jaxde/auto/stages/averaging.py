"""Fresh evaluations of a noisy objective at one point, until the allowance is spent."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.descents.brief import Found
from jaxde.descents.excursion import Excursion, Setting
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.space.fitness import Fitness
from jaxde.run.task import Hints, Task

_ROWS = 16  # evaluations in one step
_STANDARD_ERRORS = 3  # within which two means count as equal


class _Sums(NamedTuple):
    """Values are relative to the first, so that a large offset costs no digits."""

    first: Array
    failure: Array  # inf or NaN, once an evaluation has given that
    n: Array
    finite: Array
    values: Array
    distances: Array  # from the first value
    violations: Array
    infeasible: Array


@dataclasses.dataclass(frozen=True)
class Averaging(Excursion):
    """The majority of the evaluations decides whether the point is feasible, and has a value.

    Those that fail, with inf or NaN, are left out of the mean.
    """

    def hints(self, task: Task) -> Hints:
        return Hints(_ROWS, is_short=True, is_usual=task.nature.is_noisy)

    def start(self, setting: Setting) -> _Sums:
        return _Sums(*[jnp.zeros_like(setting.brief.value)] * len(_Sums._fields))

    def points(self, setting: Setting, own: _Sums, nfev: Array) -> tuple[Array, Array]:
        live = jnp.arange(_ROWS, dtype=jnp.int32) < setting.brief.allowance - nfev
        return jnp.tile(setting.brief.x, (_ROWS, 1)), live

    def learn(
        self, setting: Setting, own: _Sums, points: Array, live: Array, seen: Measured
    ) -> tuple[_Sums, Array]:
        values, violation = seen.fitness.value, seen.fitness.violation
        violation = jnp.zeros_like(values) if violation is None else jnp.maximum(violation, 0)
        counts = live & (values < jnp.inf)
        first = jnp.where(own.finite == 0, values[jnp.argmax(counts)], own.first)
        failure = jnp.maximum(own.failure, jnp.where(live & ~counts, values, 0).max())
        rises = jnp.where(counts & (values != first), values - first, 0)
        terms = [jnp.ones_like(rises), counts, rises, abs(rises), violation, jnp.sign(violation)]
        totals = jnp.stack(own[2:]) + jnp.where(live, jnp.stack(terms), 0).sum(1)
        sums = _Sums(first, failure, *totals)
        return sums, sums.n < setting.brief.allowance.astype(first.dtype)

    def conclude(self, setting: Setting, own: _Sums, best: Found) -> Found:
        violation = jnp.where(2 * own.infeasible > own.n, own.violations / own.n, 0)
        has_failed = 2 * own.finite < own.n
        mean = Fitness(
            value=jnp.where(has_failed, own.failure, own.first + own.values / own.finite),
            violation=None if best.fitness.violation is None else violation,
        )
        noise = own.distances / own.finite  # near the standard deviation, and needs no squares
        noise = jnp.where((noise < jnp.inf) & ~has_failed, noise, 0)
        tolerance = jnp.where(has_failed, 0, _STANDARD_ERRORS * noise / jnp.sqrt(own.finite))
        return best._replace(fitness=mean, tolerance=tolerance, noise=noise)
