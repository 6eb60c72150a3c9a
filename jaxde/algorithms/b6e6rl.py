"""b6e6rl (Tvrdík 2009)."""

import dataclasses
from collections.abc import Sequence

from jax.typing import ArrayLike

from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.settings import Setting, ShareCR
from jaxde.aliases import Number

_RATES: dict[str, Sequence[float | ShareCR]] = {
    "bin": (0.0, 0.5, 1.0),
    "exp": [ShareCR(level=level) for level in (0.25, 0.5, 0.75)],
}


def b6e6rl(
    *,
    n0: Number = 2,
    delta: Number | None = None,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "if_empty",
    ties: bool = True,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """b6e6rl: six binomial and six exponential settings of randrl/1 compete.

    Of three random members, the best is the base x_b, and the others are x_y and x_z:

        v = x_b + F (x_y - x_z),  with F in {0.5, 0.8}

    Binomial crossover has CR in {0, 0.5, 1}. Exponential crossover has the three rates at which
    it takes 1 + k (D - 1) / 4 coordinates on average, for k = 1, 2 and 3.

    J. Tvrdík (2009), and J. Tvrdík and R. Poláková (2013), as in the R package b6e6rl.

    Args:
        population: N, by default max(30, 3 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.b6e6rl()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = [
        Setting("randrl/1", F, CR, crossover)
        for crossover, rates in _RATES.items()
        for F in (0.5, 0.8)
        for CR in rates
    ]
    algorithm = competition(
        "b6e6rl", settings, n0, delta, population, repair, forced, ties, p, enabled
    )
    return dataclasses.replace(algorithm, members_per_dim=3)
