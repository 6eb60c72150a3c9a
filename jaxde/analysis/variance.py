"""Zaharie's (2003) results on the variance of one coordinate. m is the population's size."""

import numpy as np
from numpy.typing import ArrayLike

from jaxde.aliases import Number


def expected_variance(
    x: ArrayLike, F: Number, p: Number, lam: Number = 0, best: Number = 0
) -> Number:
    """The variance to expect after mutation and crossover (Zaharie 2003, theorem 1).

    Each coordinate of a member is replaced, with probability p, by that of the mutant
    λ x_best + (1 - λ) x_r1 + F (x_r2 - x_r3). For m members, the expected variance is then

        (2 p F² + (1 - p)² / m + k (p (1 - λ)² + 1 - p)) Var(x) + k p (1 - p) λ² (mean(x) - x_best)²

    where k = (m - 1) / m. The result has one number for each coordinate.

    Args:
        x: the members, along the first axis.
        F: the scale factor.
        p: the probability that a coordinate comes from the mutant.
        lam: λ, the weight of the best member in the mutant's base.
        best: the best member. It matters only if λ is not 0.

    Example:
        >>> round(float(jaxde.analysis.expected_variance([-1, -1, 1, 1], F=0.5, p=1)), 2)
        1.25
    """
    x = np.asarray(x, float)
    m = len(x)
    factor = 2 * p * F**2 + (1 - p) ** 2 / m + (m - 1) / m * (p * (1 - lam) ** 2 + 1 - p)
    return factor * x.var(0) + (m - 1) / m * p * lam**2 * (1 - p) * (x.mean(0) - best) ** 2


def critical_F(p: ArrayLike, m: int | np.ndarray) -> Number:
    """The F at which mutation and crossover keep the expected variance (Zaharie 2003, eq. 2).

        F = √((2 - p) / (2 m))

    This is for λ = 0. With a smaller F, the population contracts even without selection.

    Args:
        p: the probability that a coordinate comes from the mutant.
        m: the number of members.

    Example:
        >>> round(float(jaxde.analysis.critical_F(p=1, m=50)), 3)
        0.1
    """
    return np.sqrt((2 - np.asarray(p)) / (2 * m))


def migration_bounds(
    island: ArrayLike, everyone: ArrayLike, probability: Number
) -> tuple[Number, Number]:
    """Zaharie's (2003) bounds on an island's expected variance after a migration, as (low, high).

    This is eq. 9 as printed. It cannot hold for every population: it has a product of means, which
    changes when all points are shifted, while a variance does not. See docs/papers.md.

    Args:
        island: the members of one island, along the first axis.
        everyone: the members of all islands, along the first axis.
        probability: the chance that a member migrates.
    """
    island, everyone, p = np.asarray(island, float), np.asarray(everyone, float), probability
    share = (len(island) - 1) / len(island)
    means = 2 * p * (1 - p) * share * island.mean(0) * everyone.mean(0)
    low = (1 - p) ** 2 * island.var(0) + p**2 * share * everyone.var(0)
    high = (1 - p) * island.var(0) + p * share * everyone.var(0)
    return low - means, high - means
