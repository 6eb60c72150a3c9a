"""A setting is one way to make a trial: a mutation, F, CR and a crossover."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.state import State
from jaxde.aliases import Number, PyTree
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import MUTATIONS

LARGEST_F = 2


@pytree
class AdaptiveF:
    """Ali and Törn's rule for F, to be given as the `F` of a `Setting` or of `de`.

    F is large while the population's lowest and highest values differ widely (Tvrdík 2007, eq. 4):

        F = max(minimum, 1 - min(|f_min|, |f_max|) / max(|f_min|, |f_max|))

    Attributes:
        minimum: the least F.
    """

    minimum: Number = 0.4

    def __call__(self, state: State, draws: Draws) -> Array:
        low, high = abs(state.best_fun), abs(state.worst_fun)
        F = 1 - jnp.minimum(low, high) / jnp.maximum(low, high)
        return jnp.where(F > self.minimum, F, self.minimum)  # also when both are 0, or one is NaN


@pytree
class DitheredF:
    """A rule for F, to be given as the `F` of a `Setting` or of `de`: one draw per generation.

    Attributes:
        low: the least F.
        high: the greatest F. Between the two it is uniform.
    """

    low: Number
    high: Number

    def __call__(self, state: State, draws: Draws) -> Array:
        return jnp.asarray(self.low + draws.uniform() * (self.high - self.low))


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


def scale_factor(F: Number | str | AdaptiveF | DitheredF) -> Number | AdaptiveF | DitheredF:
    """F, checked."""
    if isinstance(F, AdaptiveF | DitheredF):
        return jax.tree.map(lambda number: checks.number("F", number, 0, LARGEST_F), F)
    if isinstance(F, str):
        checks.choice("rule for F", F, ["adaptive"])
        return scale_factor(AdaptiveF())
    return checks.number("F", F, 0, LARGEST_F)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Setting:
    """One way to make a trial. `jaxde.algorithms.competitive` lets several compete.

    Attributes:
        mutation: "rand/1", "rand/2", "best/1", "best/2", "target-to-best/1", "rand-to-best/1",
            "target-to-pbest/1", or "randrl/1", whose base is the best of its three donors.
        F: the scale factor, from 0 to 2. It may also be "adaptive", an `AdaptiveF` or a
            `DitheredF`.
        CR: the crossover rate, from 0 to 1.
        crossover: "bin", "exp", or "eigen", which is binomial along the population's principal
            axes. Above D = 50, "eigen" is "bin".
    """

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

    def tree_flatten_with_keys(self) -> tuple[list[PyTree], tuple[str, str]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("F", "CR")]
        return leaves, (self.mutation, self.crossover)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, str], leaves: Sequence[PyTree]) -> "Setting":
        setting = object.__new__(cls)  # JAX passes placeholders, which the checks would refuse
        vars(setting).update(mutation=names[0], F=leaves[0], CR=leaves[1], crossover=names[1])
        return setting
