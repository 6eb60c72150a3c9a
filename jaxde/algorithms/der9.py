"""DER9 (Tvrdík 2007, section 4)."""

from jax.typing import ArrayLike

from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.settings import Setting
from jaxde.aliases import Number


def nine_settings(mutation: str) -> list[Setting]:
    return [Setting(mutation, F, CR) for F in (0.5, 0.8, 1.0) for CR in (0.0, 0.5, 1.0)]


def der9(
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
    """DER9: nine settings of rand/1/bin compete, as `competitive` describes.

        v = x_r1 + F (x_r2 - x_r3),  with each pair of F in {0.5, 0.8, 1} and CR in {0, 0.5, 1}

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        population: N, by default max(20, 2 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.der9()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = nine_settings("rand/1")
    return competition("der9", settings, n0, delta, population, repair, forced, ties, p, enabled)
