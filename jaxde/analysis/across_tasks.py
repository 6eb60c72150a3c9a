"""Tests of algorithms over several tasks.

J. Demšar, "Statistical comparisons of classifiers over multiple data sets", JMLR 7, 2006.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_MOST_COLUMNS, _MOST_SUMS = 8, 2_000_000  # beyond these, the exact test would take over a second


def _exact_p(ranks: np.ndarray) -> float | None:
    """The chance of rank sums at least as unequal, if each row is shuffled. None if too costly."""
    rows, columns = (2 * ranks).astype(int), ranks.shape[1]
    if columns > _MOST_COLUMNS:
        return None
    chances: np.ndarray = np.ones(1)
    sums, work = np.zeros((1, columns), int), 0
    for row in rows:
        orders = np.array(list(set(itertools.permutations(row))))
        if (work := work + len(sums) * len(orders)) > _MOST_SUMS:
            return None
        grown = np.sort(sums[:, None] + orders).reshape(-1, columns)
        codes = np.ravel_multi_index(tuple(grown.T), grown.max(0) + 1)
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        sums = grown[first]
        chances = np.bincount(which, np.repeat(chances / len(orders), len(orders)))
    return min(float(chances[(sums**2).sum(1) >= (rows.sum(0) ** 2).sum()].sum()), 1.0)


def friedman(scores: ArrayLike) -> tuple[np.ndarray, float]:
    """Friedman's test of whether some algorithms rank better than others over several tasks.

    The p-value is exact for a small table, and from the χ² distribution for a large one.

    Args:
        scores: a row for each task and a column for each algorithm. Lower is better.

    Returns:
        The mean rank of each column, where 1 is best, and the p-value. The p-value is NaN with
        fewer than two rows or three columns.

    Example:
        >>> ranks, p = jaxde.analysis.friedman([[1, 5, 9], [2, 3, 4], [0, 7, 8]])
        >>> ranks.tolist(), round(p, 3)
        ([1.0, 2.0, 3.0], 0.028)
    """
    ranks = stats.rankdata(scores, axis=1)
    if ranks.shape[0] < 2 or ranks.shape[1] < 3 or np.isnan(ranks).any():
        return ranks.mean(0), np.nan
    if not np.ptp(ranks, axis=1).any():
        return ranks.mean(0), 1.0
    return ranks.mean(0), _exact_p(ranks) or float(stats.friedmanchisquare(*ranks.T).pvalue)


class PostHoc(NamedTuple):
    """What `nemenyi` returns."""

    critical_difference: float
    p: np.ndarray


def nemenyi(scores: ArrayLike) -> PostHoc:
    """Nemenyi's test of which pairs of algorithms differ, for when `friedman` says that some do.

    Args:
        scores: a row for each task and a column for each algorithm. Lower is better.

    Returns:
        The critical difference, by which two mean ranks must differ at the 5% level, and the
        matrix of the pairs' p-values. Both allow for the number of pairs.

    Example:
        >>> round(jaxde.analysis.nemenyi(np.zeros((14, 4))).critical_difference, 2)
        1.25
    """
    ranks = stats.rankdata(scores, axis=1)
    (tasks, count), means = ranks.shape, ranks.mean(0)
    unit = np.sqrt(count * (count + 1) / (12 * tasks))
    spread = stats.studentized_range(count, np.inf)
    return PostHoc(float(spread.ppf(0.95) * unit), spread.sf(abs(means[:, None] - means) / unit))


def signed_rank(differences: ArrayLike) -> float:
    """The two-sided p-value of Wilcoxon's signed-rank test of two algorithms over several tasks.

    Args:
        differences: by how much the first is ahead on each task, in a unit that all tasks share.
            Zeros are left out.

    Example:
        >>> jaxde.analysis.signed_rank([0.1, 0.4, 0.2, 0.5, 0.3, 0.05, 0])
        0.03125
    """
    differences = np.asarray(differences, float)
    decided = differences[differences != 0]
    return float(stats.wilcoxon(decided).pvalue) if len(decided) > 1 else 1.0
