"""Points spread evenly over the box, until the allowance is spent. A descent gets the best."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.descents.brief import Found
from jaxde.descents.excursion import Excursion, Setting
from jaxde.inputs.objectives.objective import Measured
from jaxde.operators.quasi_random import quasi_random
from jaxde.operators.repair import spread_over
from jaxde.run.task import Hints, Task

_ROWS = 32  # evaluations in one step


@dataclasses.dataclass(frozen=True)
class Sample(Excursion):
    """Its own state is the number of points so far."""

    def hints(self, task: Task) -> Hints:
        return Hints(_ROWS, is_short=True)

    def start(self, setting: Setting) -> Array:
        return jnp.int32(0)

    def points(self, setting: Setting, own: Array, nfev: Array) -> tuple[Array, Array]:
        numbers = own + np.arange(_ROWS, dtype=np.int32)
        unit = quasi_random(setting.draws(jnp.int32(0)), numbers, setting.space.dim)
        return spread_over(setting.space, unit), numbers < setting.brief.allowance

    def learn(
        self, setting: Setting, own: Array, points: Array, live: Array, seen: Measured
    ) -> tuple[Array, Array]:
        return own + _ROWS, own + _ROWS < setting.brief.allowance

    def conclude(self, setting: Setting, own: Array, best: Found) -> Found:
        return best

    def wants_a_descent(self, setting: Setting, found: Found) -> Array:
        return jnp.array(True)
