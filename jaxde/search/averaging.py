"""Fresh evaluations of a noisy objective at one point, until the allowance is spent."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.objectives.objective import Measured
from jaxde.search.excursion import Excursion, Setting
from jaxde.search.policy import Found
from jaxde.search.task import Task
from jaxde.space.fitness import Fitness

_ROWS = 16
_STANDARD_ERRORS = 3  # within which two means count as equal


class _Sums(NamedTuple):
    """Values are relative to the first, so that a large offset costs no digits."""

    first: Array
    n: Array
    values: Array
    distances: Array  # from the first value
    violations: Array
    infeasible: Array


@dataclasses.dataclass(frozen=True)
class Averaging(Excursion):
    """Under noisy constraints, the point is feasible if at least half of its evaluations are."""

    def rows(self, task: Task) -> int:
        return _ROWS

    def start(self, setting: Setting) -> _Sums:
        return _Sums(*[jnp.zeros_like(setting.brief.value)] * 6)

    def points(self, setting: Setting, own: _Sums, nfev: Array) -> tuple[Array, Array]:
        live = jnp.arange(_ROWS, dtype=jnp.int32) < setting.brief.allowance - nfev
        return jnp.tile(setting.brief.x, (_ROWS, 1)), live

    def learn(
        self, setting: Setting, own: _Sums, points: Array, live: Array, seen: Measured
    ) -> tuple[_Sums, Array]:
        values, violation = seen.fitness.value, seen.fitness.violation
        violation = jnp.zeros_like(values) if violation is None else violation
        first = jnp.where(own.n == 0, values[0], own.first)
        rises = jnp.where(values == first, 0, values - first)
        terms = jnp.stack([jnp.ones_like(rises), rises, abs(rises), violation, jnp.sign(violation)])
        sums = _Sums(first, *(jnp.stack(own[1:]) + jnp.where(live, terms, 0).sum(1)))
        return sums, sums.n < setting.brief.allowance.astype(first.dtype)

    def conclude(self, own: _Sums, best: Found) -> Found:
        violation = jnp.where(2 * own.infeasible > own.n, own.violations / own.n, 0)
        mean = Fitness(
            value=own.first + own.values / own.n,
            violation=None if best.fitness.violation is None else violation,
        )
        noise = own.distances / own.n  # near the standard deviation, and needs no squares
        noise = jnp.where(noise < jnp.inf, noise, 0)
        tolerance = _STANDARD_ERRORS * noise / jnp.sqrt(own.n)
        return best._replace(fitness=mean, tolerance=tolerance, noise=noise)
