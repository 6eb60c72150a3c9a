"""The policy of `coshade`: it confirms its answer, and gives up an episode that stalls."""

import dataclasses

from jax import Array

from jaxde.core.algorithm import Algorithm
from jaxde.core.state import State
from jaxde.policies.confirmation import Confirmation


@dataclasses.dataclass(frozen=True)
class CoShadePolicy(Confirmation):
    small_percent: int = 25

    def is_stalled(self, method: Algorithm, state: State) -> Array:
        return state.memory.settling.is_stalled(state)
