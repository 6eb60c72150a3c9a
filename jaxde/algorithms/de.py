"""Classic DE: the competition with only one setting."""

from jax.typing import ArrayLike

from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.settings import AdaptiveF, DitheredF, Setting
from jaxde.aliases import Number


def de(
    mutation: str = "rand/1",
    F: Number | str | AdaptiveF | DitheredF = 0.8,
    CR: Number = 0.5,
    crossover: str = "bin",
    *,
    n0: Number = 2,
    delta: Number | None = None,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """Classic differential evolution, with a fixed F and CR.

    Each member x gets a mutant v, which for rand/1 is made of three other random members:

        v = x_r1 + F (x_r2 - x_r3)

    The trial takes each coordinate from v with probability CR, and the rest from x. It replaces x
    if it is better.

    R. Storn and K. Price, "Differential evolution: a simple and efficient heuristic for global
    optimization over continuous spaces", Journal of Global Optimization 11, 1997.

    Args:
        mutation, F, CR, crossover: as in `Setting`.
        population: N, by default max(20, 2 D).
        repair, forced, ties, p: as in `competitive`.
        n0, delta, enabled: accepted as in `competitive`. With one setting they change nothing.

    Example:
        >>> algorithm = jaxde.algorithms.de("best/1", F=0.7, CR=0.9)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = [Setting(mutation, F, CR, crossover)]
    return competition("de", settings, n0, delta, population, repair, forced, ties, p, enabled)


def der(
    *,
    mutation: str = "rand/1",
    F: Number | str | AdaptiveF | DitheredF = 0.8,
    CR: Number = 0.5,
    crossover: str = "bin",
    n0: Number = 2,
    delta: Number | None = None,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """DER: `de` under the name that Tvrdík's study gives to rand/1/bin with F = 0.8 and CR = 0.5.

        v = x_r1 + 0.8 (x_r2 - x_r3)

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        mutation, F, CR, crossover: as in `Setting`.
        population: N, by default max(20, 2 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.der()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = [Setting(mutation, F, CR, crossover)]
    return competition("der", settings, n0, delta, population, repair, forced, ties, p, enabled)
