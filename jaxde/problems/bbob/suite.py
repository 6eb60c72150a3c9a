"""The suite by name: one instance as an objective, or several as the runs of a study."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.numerics.program import portable
from jaxde.problems.bbob.functions import FORMULAS, value
from jaxde.problems.bbob.instances import UNROTATED, Instance, instance_of

NUMBERS = {f"bbob-f{number}": number for number in FORMULAS}
BOX = (-5.0, 5.0)
MOST_INSTANCE = 100_000  # its seeds must stay below the generator's modulus
_MOST_ROTATED = 2_000  # variables. Making a rotation takes a time that grows as D³.
_MOST_CONSTANTS = 2**26  # in one array of all instances


def checked_dim(name: str, dim: object) -> int:
    most = 1_000_000 if NUMBERS[name] in UNROTATED else _MOST_ROTATED
    return checks.count(f"dim of {name}", dim, 2, most)


def checked_instance(number: object) -> int:
    return checks.count("instance", number, 1, MOST_INSTANCE)


def evaluate(function: int, x: jax.Array, instance: Instance) -> jax.Array:
    """The plain formula, in the precision of x."""
    return value(function, x, jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), instance))


def _portably(function: int, x: jax.Array, instance: Instance) -> jax.Array:
    return portable(functools.partial(evaluate, function))(x, instance)


_compiled = jax.jit(_portably, static_argnums=0)


@dataclasses.dataclass(frozen=True)
class Bbob:
    """One instance of a function, in its portable form. Stored cells hash its `repr`."""

    function: int
    dim: int
    instance: int

    @property
    def constants(self) -> Instance:
        return instance_of(self.function, self.dim, self.instance)

    def __call__(self, x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape != (self.dim,):
            raise ValueError(f"bbob-f{self.function} takes {self.dim} variables, not {x.shape}")
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        # Copies, because JAX ties a NumPy array that it has traced to one precision.
        constants = jax.tree.map(lambda leaf: np.array(leaf, x.dtype), self.constants)
        return (_portably if checks.is_traced(x) else _compiled)(self.function, x, constants)


@dataclasses.dataclass(frozen=True)
class Pooled:
    """A function with an instance for each run. Stored cells hash its `repr`."""

    function: int
    dim: int
    instances: tuple[int, ...]

    @property
    def constants(self) -> Instance:
        """Those of all instances, with a run axis. Calling the function takes one run's."""
        each = (instance_of(self.function, self.dim, number) for number in self.instances)
        return jax.tree.map(lambda *leaves: np.array(leaves), *each)

    def __call__(self, x: jax.Array, instance: Instance) -> jax.Array:
        return evaluate(self.function, x, instance)


def pooled(name: str, dim: int, instances: tuple[int, ...]) -> Pooled:
    function, dim = NUMBERS[name], checked_dim(name, dim)
    most = _MOST_CONSTANTS // (dim if function in UNROTATED else dim * dim)
    checks.count(f"the number of instances of {name} at D = {dim}", len(instances), 1, most)
    return Pooled(function, dim, instances)
