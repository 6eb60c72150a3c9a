"""DERADP3 (Tvrdík 2007, section 4)."""

from jax.typing import ArrayLike

from jaxde.algorithms.competitive import Competitive, competition
from jaxde.algorithms.settings import AdaptiveF, Setting
from jaxde.aliases import Number


def deradp3(
    *,
    F_min: Number = 0.4,
    n0: Number = 2,
    delta: Number | None = None,
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
    p: Number = 0.11,
    enabled: ArrayLike | None = None,
) -> Competitive:
    """DERADP3: rand/1/bin with an adaptive F, in which CR = 0, 0.5 and 1 compete.

    F is large while the population's lowest and highest values differ widely:

        F = max(F_min, 1 - min(|f_min|, |f_max|) / max(|f_min|, |f_max|))

    J. Tvrdík, "Differential evolution with competitive setting of control parameters", TASK
    Quarterly 11, 2007.

    Args:
        F_min: the least F.
        population: N, by default max(20, 2 D).
        n0, delta, repair, forced, ties, p, enabled: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.deradp3()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    settings = [Setting("rand/1", AdaptiveF(minimum=F_min), CR) for CR in (0.0, 0.5, 1.0)]
    return competition("deradp3", settings, n0, delta, population, repair, forced, ties, p, enabled)
