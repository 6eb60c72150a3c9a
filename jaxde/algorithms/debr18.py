"""DEBR18 (Tvrdík 2007, section 4)."""

from jax.typing import ArrayLike

from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.debest9 import debest_settings
from jaxde.algorithms.der9 import nine_settings
from jaxde.aliases import Number


def debr18(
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
    """DEBR18: the nine settings of `der9` and the nine of `debest9` compete.

    Each trial takes setting h with probability (n_h + n0) / Σ (n_j + n0), where n_h counts the
    successes of h. Its mutant is one of these, with F in {0.5, 0.8, 1} and CR in {0, 0.5, 1}:

        v = x_r1 + F (x_r2 - x_r3)
        v = x_best + F (x_r1 - x_r2 + x_r3 - x_r4)

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        base: "best" as the paper's text has it, or "random" for a fifth random member in place of
            x_best, which fits the paper's tables better.
        population: N, by default max(20, 2 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.debr18()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = nine_settings("rand/1") + debest_settings(base)
    return competition("debr18", settings, n0, delta, population, repair, forced, ties, p, enabled)
