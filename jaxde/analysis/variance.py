"""Zaharie's (2003) results on the variance of one coordinate. m is the population's size."""

from typing import Any

import numpy as np


def expected_variance(x: Any, F: Any, p: Any, lam: Any = 0, best: Any = 0) -> Any:
    """Theorem 1: the variance to expect after recombining the members `x` (first axis)."""
    x = np.asarray(x, float)
    m = len(x)
    factor = 2 * p * F**2 + (1 - p) ** 2 / m + (m - 1) / m * (p * (1 - lam) ** 2 + 1 - p)
    return factor * x.var(0) + (m - 1) / m * p * lam**2 * (1 - p) * (x.mean(0) - best) ** 2


def critical_F(p: Any, m: Any) -> Any:
    """The F at which recombination with λ = 0 leaves the expected variance as it is (eq. 2)."""
    return np.sqrt((2 - np.asarray(p)) / (2 * m))


def migration_bounds(island: Any, everyone: Any, probability: Any) -> tuple[Any, Any]:
    """Eq. 9 as printed, solved for an island's expected variance after a migration.

    Its product of means changes with the origin, and a variance does not, so the bounds cannot
    hold for every population: see docs/papers.md.
    """
    island, everyone, p = np.asarray(island, float), np.asarray(everyone, float), probability
    share = (len(island) - 1) / len(island)
    means = 2 * p * (1 - p) * share * island.mean(0) * everyone.mean(0)
    low = (1 - p) ** 2 * island.var(0) + p**2 * share * everyone.var(0)
    high = (1 - p) * island.var(0) + p * share * everyone.var(0)
    return low - means, high - means
