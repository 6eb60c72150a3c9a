"""The options of `relay`, and of `relay2`, which `auto` stands for. See `jaxde.relay`."""

import dataclasses

from jax import Array
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.coshade import CoShade
from jaxde.aliases import AnyArray, Number, PyTree
from jaxde.core.algorithm import population_option
from jaxde.core.state import State
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.trees import pytree, static
from jaxde.space.space import Space

_LARGEST_POPULATION = 210


@pytree
class Relay(CoShade):
    """Where only one population can run, as under `ask` and `tell`, it is `coshade`."""

    gradients: bool | None = static(None)

    @property
    def is_second(self) -> bool:
        """Whether it follows the recipe of `relay2`."""
        return False

    def default_population(self, dim: int) -> int:
        return min(super().default_population(dim), _LARGEST_POPULATION)

    def alone(self) -> CoShade:
        return CoShade(name="coshade", population=self.population, ties=True, p=self.p)

    def holding(self, dim: int, points: int) -> "Relay":
        """With a population that has room for so many starting points."""
        return dataclasses.replace(self, population=points) if points > self.size(dim) else self

    def init(
        self,
        key: AnyArray,
        bounds: PyTree,
        max_evals: int | Array | None = None,
        x0: PyTree = None,
        *,
        dtype: DTypeLike | None = None,
    ) -> State:
        """As `Algorithm.init`, except that the population grows to hold all of `x0`."""
        space = Space.of(bounds, resolve_dtype(dtype))
        grown = self.holding(space.dim, len(space.starting_points(x0, bounds)))
        return CoShade.init(grown, key, bounds, max_evals, x0, dtype=dtype)

    def converged(self, state: State) -> Array:
        """Enough independent attempts agree on the best point."""
        return super().converged(state)


@pytree
class Relay2(Relay):
    @property
    def is_second(self) -> bool:
        return self.name != "relay"  # an `Auto` that 0.2 has pickled has that name


@pytree
class Auto(Relay2):
    """What `auto()` makes. A checkpoint or a study that began with an earlier one goes on so."""


def relay(
    *, p: Number = 0.1, population: int | None = None, gradients: bool | None = None
) -> Relay:
    """Whole methods compete for the budget, and hand their best points on to a descent.

    The methods are quasi-Newton descents from random starts, a global search along the
    coordinates, short and long episodes of DE, and CMA-ES. Each attempt goes to the method that has
    had the least of its share, and a method that finds a better point gets a larger share. The run
    ends when enough independent attempts agree. Descents slide along the constraints, and use the
    gradient of a JAX objective, or else differences. Noise is averaged out.

    With `ftol`, on islands, and under `ask` and `tell`, there is one population, which is that of
    `coshade`. The recipe is ours, and docs/default-search.md describes it. It applies the
    competition of Tvrdík (2007) to methods in place of settings.

    Args:
        p: the share of the population that can be pbest, in episodes of `coshade`.
        population: N, by default 10 + 2 D up to 210. It grows to hold all of `x0`.
        gradients: False treats a JAX objective as a black box. By default its gradient is used
            wherever JAX has one, except on bbob in a study, where it takes True.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=jaxde.algorithms.relay()).x.round(2)
        array([1., 1.])
    """
    return Relay(
        name="relay",
        population=population_option(population, 4),
        ties=True,
        p=checks.number("p", p, 0, 1),
        gradients=None if gradients is None else checks.flag("gradients", gradients),
    )


def relay2(
    *, p: Number = 0.1, population: int | None = None, gradients: bool | None = None
) -> Relay:
    """The methods of `relay` under a newer recipe. It is the default.

    On residuals it descends by Levenberg and Marquardt's method, and a few descents confirm an easy
    fit. A fit with many minima still gets all the methods. It aims at an equality itself unless you
    give a tolerance. It ends sooner than `relay` on smooth objectives, on plateaus and with
    integers. Under noise it uses the whole budget to refine its answer.

    Args:
        p: the share of the population that can be pbest, in episodes of `coshade`.
        population: N, by default 10 + 2 D up to 210. It grows to hold all of `x0`.
        gradients: False treats a JAX objective as a black box.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=jaxde.algorithms.relay2()).x.round(2)
        array([1., 1.])
    """
    first = relay(p=p, population=population, gradients=gradients)
    return Relay2(**vars(dataclasses.replace(first, name="relay2")))
