"""Random points all over the box. A value costs far less than a step of a descent."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.objectives.objective import Measured
from jaxde.operators.repair import spread_over
from jaxde.relay.stages.excursion import Excursion, Setting
from jaxde.relay.standings import Brief, Found
from jaxde.search.task import Task


@dataclasses.dataclass(frozen=True)
class Sample(Excursion):
    size: int

    def rows(self, task: Task) -> int:
        return self.size

    def start(self, setting: Setting) -> None:
        return None

    def points(self, setting: Setting, own: None, nfev: Array) -> tuple[Array, Array]:
        """It leaves half of a small allowance to the descent."""
        unit = setting.draws(jnp.int32(0)).uniform(self.size, setting.space.dim)
        live = 2 * jnp.arange(self.size, dtype=jnp.int32) < setting.brief.allowance
        return spread_over(setting.space, unit), live

    def learn(
        self, setting: Setting, own: None, points: Array, live: Array, seen: Measured
    ) -> tuple[None, Array]:
        return None, jnp.array(False)

    def conclude(self, brief: Brief, own: None, best: Found) -> Found:
        return best

    def wants_a_descent(self, found: Found) -> Array:
        return jnp.array(True)
