"""Estimates with 95% intervals, and rank tests within one task."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxde.aliases import AnyArray


class Estimate(NamedTuple):
    """A value, and the two ends of its 95% confidence interval."""

    value: float
    low: float
    high: float


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def _around(value: float, error: float, freedom: float) -> Estimate:
    margin = stats.t.ppf(0.975, freedom) * error if error else 0
    return Estimate(float(value), float(value - margin), float(value + margin))


def _variance_of_mean(sample: np.ndarray) -> float:
    return sample.var(ddof=1) / len(sample) if len(sample) > 1 else np.nan


def mean_interval(sample: ArrayLike) -> Estimate:
    """The mean of a sample with its 95% interval, as `(value, low, high)`.

        mean ± t s / √n

    s is the sample's standard deviation, and t is from Student's distribution with n - 1 degrees of
    freedom. For a single number, both ends are NaN.

    Example:
        >>> np.round(jaxde.analysis.mean_interval([9, 10, 11]), 2).tolist()
        [10.0, 7.52, 12.48]
    """
    sample = np.asarray(sample, float)
    return _around(sample.mean(), np.sqrt(_variance_of_mean(sample)), len(sample) - 1)


def share_interval(hits: Sequence[bool] | AnyArray) -> Estimate:
    """The percentage of true values with Wilson's 95% score interval, as `(value, low, high)`.

    Args:
        hits: one bool for each run, such as `result.success`.

    Example:
        >>> np.round(jaxde.analysis.share_interval([True] * 9 + [False])).tolist()
        [90.0, 60.0, 98.0]
    """
    interval = stats.binomtest(int(np.sum(hits)), len(hits)).proportion_ci(method="wilson")
    return Estimate(100 * int(np.sum(hits)) / len(hits), 100 * interval.low, 100 * interval.high)


def relative_change(sample: ArrayLike, reference: ArrayLike) -> Estimate:
    """By how many per cent one mean exceeds another, as `(value, low, high)`.

        100 (mean(sample) / mean(reference) - 1)

    For evaluation counts this is Tvrdík's rne. The 95% interval is from the delta method, and takes
    the two samples to be independent. They may differ in size.

    Example:
        >>> jaxde.analysis.relative_change([140, 150, 160], [90, 100, 110]).value
        50.0
    """
    a, b = np.asarray(sample, float), np.asarray(reference, float)
    ratio = a.mean() / b.mean()
    error = np.sqrt(_variance_of_mean(a) + ratio**2 * _variance_of_mean(b)) / b.mean()
    return _around(100 * (ratio - 1), 100 * error, min(len(a), len(b)) - 1)


def expected_running_time(nfev: ArrayLike, hits: ArrayLike) -> float:
    """ERT: the evaluations that one success costs on average, if failed runs are started again.

        ERT = (the evaluations of all runs) / (the number of successful runs)

    It is infinite if no run succeeded.

    Args:
        nfev: the evaluations of each run.
        hits: whether each run succeeded.

    Example:
        >>> jaxde.analysis.expected_running_time([100, 200, 900], [True, True, False])
        600.0
    """
    return float(np.sum(nfev) / np.sum(hits)) if np.any(hits) else np.inf


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's correction of n p-values that are tested together, in the order given.

    The k-th smallest is multiplied by n - k + 1. The results are then raised where needed to keep
    their order, and capped at 1.

    Example:
        >>> jaxde.analysis.holm([0.01, 0.04, 0.03]).round(2).tolist()
        [0.03, 0.06, 0.06]
    """
    p = np.asarray(p_values, float)
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted


class Comparison(NamedTuple):
    """A Mann-Whitney test of two samples.

    Attributes:
        first, second: the names of the samples.
        effect: Vargha and Delaney's A, the chance that a value of the first is lower than one of
            the second. A tie counts half. Above 0.5, the first is better.
        p: the two-sided p-value.
        p_holm: the p-value after Holm's correction over all the pairs.
    """

    first: str
    second: str
    effect: float
    p: float
    p_holm: float


def compare(samples: Mapping[str, Sequence[float] | AnyArray]) -> list[Comparison]:
    """Two-sided Mann-Whitney tests of every pair of samples. Lower is better, and NaN is worst.

    Args:
        samples: for each name, one number per run, such as `result.fun` or `result.nfev`.

    Returns:
        A named tuple `(first, second, effect, p, p_holm)` for each pair. `effect` is the chance
        that a run of the first is lower than a run of the second, with a tie counting half.
        `p_holm` is `p` after Holm's correction over all the pairs.

    Example:
        >>> (test,) = jaxde.analysis.compare({"a": [1, 2, 3, 4], "b": [5, 6, 7, 8]})
        >>> test.effect, round(test.p_holm, 3)
        (1.0, 0.029)
    """
    rows = []
    for (first, a), (second, b) in itertools.combinations(samples.items(), 2):
        _, ranks = np.unique(np.concatenate([a, b]), return_inverse=True)
        test = stats.mannwhitneyu(ranks[len(a) :], ranks[: len(a)]) if ranks.any() else None
        effect, p = (test.statistic / (len(a) * len(b)), test.pvalue) if test else (0.5, 1.0)
        rows.append((first, second, float(effect), float(p)))
    adjusted = holm([row[-1] for row in rows])
    return [Comparison(*row, float(p)) for row, p in zip(rows, adjusted, strict=True)]
