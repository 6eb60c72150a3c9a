"""The options of the default search. Its rules are in `jaxde.auto`."""

from jax import Array
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.algorithms.core.algorithm import population_option
from jaxde.algorithms.core.hooks import Needs
from jaxde.algorithms.core.state import State
from jaxde.algorithms.coshade import CoShade
from jaxde.aliases import AnyArray, Number, PyTree
from jaxde.inputs.space.space import Space
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.trees import pytree, static

_LARGEST_POPULATION = 210


@pytree
class Relay(CoShade):
    """Where only one population can run, as under `ask` and `tell`, it is `coshade`."""

    gradients: bool | None = static(None)
    revision: int = static(3)  # raise it whenever a seeded result changes

    def needs(self) -> Needs:
        return Needs(
            policy="competition",
            descents=True,
            derivatives=self.gradients is not False,
            room_for_x0=True,
        )

    def default_population(self, dim: int) -> int:
        return min(super().default_population(dim), _LARGEST_POPULATION)

    def alone(self) -> CoShade:
        return CoShade(name="coshade", population=self.population, ties=True, p=self.p)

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


def relay(
    *, p: Number = 0.1, population: int | None = None, gradients: bool | None = None
) -> Relay:
    """The default search, also named `auto` and `relay2`: whole methods compete for the budget.

    The methods are quasi-Newton descents from random starts, a global search along the
    coordinates, short and long episodes of DE, and CMA-ES. Each attempt goes to the method that has
    had the least of its share, and a method that finds a better point gets a larger share. The run
    ends when enough independent attempts agree. Descents slide along the constraints, and use the
    gradient of a JAX objective, or else differences. On residuals they are Levenberg and
    Marquardt's, and a few of them confirm an easy fit. Noise is averaged out.

    Its seeded results stay the same within a minor version of jaxde, and may improve in the next.

    `ftol` stops its populations, but not its descents or its confirmation. On islands, and under
    `ask` and `tell`, there is one population, which is that of `coshade`.

    The recipe is ours, and docs/default-search.md describes it. It applies the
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


auto = relay2 = relay
