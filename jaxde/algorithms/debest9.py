"""DEBEST9 (Tvrdík 2007, section 4)."""

from jax.typing import ArrayLike

from jaxde import checks
from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.der9 import nine_settings
from jaxde.algorithms.settings import Setting
from jaxde.aliases import Number

_MUTATIONS = {"best": "best/2", "random": "rand/2"}


def debest_settings(base: str) -> list[Setting]:
    return nine_settings(_MUTATIONS[checks.choice("base", base, _MUTATIONS)])


def debest9(
    *,
    base: str = "best",
    n0: Number = 2,
    delta: Number | None = None,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """DEBEST9: nine settings of best/2/bin compete, as `competitive` describes.

        v = x_best + F (x_r1 - x_r2 + x_r3 - x_r4),  with the nine pairs of F and CR of `der9`

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        base: "best" as the paper's text has it, or "random" for a fifth random member in place of
            x_best, which fits the paper's tables better.
        population: N, by default max(20, 2 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.debest9()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = debest_settings(base)
    return competition("debest9", settings, n0, delta, population, repair, forced, ties, p, enabled)
