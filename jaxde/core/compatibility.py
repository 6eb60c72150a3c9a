"""What users' subclasses of `Algorithm` inherited in 0.1, and still rely on."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from jaxde.core.state import State


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Released:
    """A subclass could steer its episodes by these. `policies.policy_for` makes a policy of them.

    Checkpoints and studies hash a subclass with the fields and class variables that it inherits,
    in order. So the list here must not change, and `Algorithm` must not add to it.
    """

    name: str
    population: int | None
    ties: bool
    doublings: ClassVar[int] = 4  # how often restarts double the population
    episodes: ClassVar[int] = 1  # how many must agree before the run ends
    small_percent: ClassVar[int] = 0  # of the budget, spent on restarts before the first doubling
    one_to_one: ClassVar[bool]
    searches_plateaus: ClassVar[bool]

    def grown(self: Any, dim: int, factor: int) -> Any:
        """The algorithm with `factor` times the population, for a restart."""
        return dataclasses.replace(self, population=self.size(dim) * factor)

    def stalled(self, state: State) -> Array | bool:
        """Whether a restart is worth more than going on."""
        return False
