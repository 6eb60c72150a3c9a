"""Two forms of CMA-ES, for a search with restarts. They differ only in how they sample."""

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.cmaes import CmaEs
from jaxde.algorithms.core.state import Proposal, State
from jaxde.numerics.trees import pytree
from jaxde.operators import folding
from jaxde.operators.draws import Draws
from jaxde.operators.repair import clip

_SHORTEST = 0.1  # of a step. In a corner of the box, neither direction has any room.


@pytree
class Mirrored(CmaEs):
    """Each step is also taken backward, which helps a small population (Brockhoff et al. 2010)."""

    def normals(self, draws: Draws, size: int, dim: int) -> Array:
        z = draws.normal(-(-size // 2), dim)
        return jnp.concatenate([z, -z])[:size]


@pytree
class Confined(CmaEs):
    """A step that would leave the box is turned round or cut short, and so stays on its line.

    Folding bends a straight valley near a bound, and CMA-ES then crawls along it. But folding is
    the better way to a minimum on a bound, so the search keeps a CMA-ES of each kind.
    """

    def steady_centre(self, state: State) -> Array:
        return clip(state.memory.steady_mean, state.space.low, state.space.high)

    def propose(self, state: State, draws: Draws) -> Proposal:
        _, memory, step = super().propose(state, draws)
        assert step is not None
        low, high = state.space.low, state.space.high
        first = folding.folded(memory.mean, state.space)
        mean = jnp.where(memory.age == 0, first, clip(memory.mean, low, high))

        def share_that_fits(step: Array) -> Array:
            room = jnp.where(step > 0, high - mean, mean - low)
            fits = (room >= abs(step)) | ~state.space.free
            return jnp.where(fits, 1, room / abs(step)).min(1, keepdims=True).clip(_SHORTEST)

        ahead, back = share_that_fits(step), share_that_fits(-step)
        share = jnp.where(back > ahead, -back, ahead)
        memory = memory._replace(mean=mean, z=share * memory.z, y=share * memory.y)
        return Proposal(clip(mean + share * step, low, high), memory, share * step)
