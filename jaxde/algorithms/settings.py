"""A setting is one way to make a trial: a mutation, F, CR and a crossover."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.state import State
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.mutation import MUTATIONS

LARGEST_F = 2


@pytree
class AdaptiveF:
    """Ali and Törn's F (Tvrdík's eq. 4): large while the population's values differ widely."""

    minimum: Any = 0.4

    def __call__(self, state: State, draws: Draws) -> Array:
        low, high = abs(state.best_fun), abs(state.worst_fun)
        F = 1 - jnp.minimum(low, high) / jnp.maximum(low, high)
        return jnp.where(F > self.minimum, F, self.minimum)  # also when both are 0, or one is NaN


@pytree
class DitheredF:
    """F drawn uniformly, once per generation."""

    low: Any
    high: Any

    def __call__(self, state: State, draws: Draws) -> Array:
        return self.low + draws.uniform() * (self.high - self.low)


@pytree
class ShareCR:
    """The CR at which exponential crossover takes 1 + level (D - 1) coordinates on average."""

    level: float = static()

    def __call__(self, dim: int) -> float:
        low, high = 0.0, 1.0
        for _ in range(60):
            CR, beyond_first = (low + high) / 2, 0.0
            for _ in range(dim - 1):
                beyond_first = CR * (1 + beyond_first)
            low, high = (CR, high) if beyond_first < self.level * (dim - 1) else (low, CR)
        return high


def scale_factor(F: Any) -> Any:
    if isinstance(F, AdaptiveF | DitheredF):
        return jax.tree.map(lambda number: checks.number("F", number, 0, LARGEST_F), F)
    if isinstance(F, str):
        checks.choice("rule for F", F, ["adaptive"])
        return scale_factor(AdaptiveF())
    return checks.number("F", F, 0, LARGEST_F)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Setting:
    """F is a number in [0, 2], `"adaptive"`, an `AdaptiveF` or a `DitheredF`; CR is in [0, 1]."""

    mutation: str
    F: Any
    CR: Any
    crossover: str = "bin"

    def __post_init__(self) -> None:
        vars(self).update(
            mutation=checks.choice("mutation", self.mutation, MUTATIONS),
            F=scale_factor(self.F),
            CR=self.CR if isinstance(self.CR, ShareCR) else checks.number("CR", self.CR, 0, 1),
            crossover=checks.choice("crossover", self.crossover, CROSSOVERS),
        )

    def tree_flatten_with_keys(self) -> tuple[Any, tuple[str, str]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("F", "CR")]
        return leaves, (self.mutation, self.crossover)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, str], leaves: Any) -> "Setting":
        setting = object.__new__(cls)  # JAX passes placeholders, which the checks would refuse
        vars(setting).update(mutation=names[0], F=leaves[0], CR=leaves[1], crossover=names[1])
        return setting
