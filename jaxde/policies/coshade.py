"""The policy of `coshade`: it confirms its answer, and some of its restarts change the method."""

import dataclasses

from jax import Array

from jaxde.algorithms.resampling import Resampling
from jaxde.core.algorithm import Algorithm
from jaxde.core.state import State
from jaxde.operators import eigen
from jaxde.policies.confirmation import Confirmation


@dataclasses.dataclass(frozen=True)
class CoShadePolicy(Confirmation):
    small_percent: int = 25

    def grown(self, algorithm: Algorithm, dim: int, factor: int) -> Algorithm:
        """Three sizes follow the trend of a rugged landscape. The last is DE again."""
        size = algorithm.size(dim)
        if factor < 16 and dim <= eigen.LARGEST_DIM:
            return Resampling(name="resampling", population=min(2 * factor, 8) * size)
        return dataclasses.replace(algorithm, population=min(factor, 8) * size)

    def is_stalled(self, method: Algorithm, state: State) -> Array:
        return state.memory.settling.is_stalled(state)
