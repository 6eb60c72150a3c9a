"""Estimates with 95% intervals, and rank tests."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def _around(value: float, error: float, freedom: float) -> Estimate:
    margin = stats.t.ppf(0.975, freedom) * error if error else 0
    return Estimate(float(value), float(value - margin), float(value + margin))


def _variance_of_mean(sample: np.ndarray) -> float:
    return sample.var(ddof=1) / len(sample) if len(sample) > 1 else np.nan


def mean_interval(sample: Any) -> Estimate:
    """Student's t."""
    sample = np.asarray(sample, float)
    return _around(sample.mean(), np.sqrt(_variance_of_mean(sample)), len(sample) - 1)


def share_interval(hits: Any) -> Estimate:
    """In per cent, by Wilson's score."""
    interval = stats.binomtest(int(np.sum(hits)), len(hits)).proportion_ci(method="wilson")
    return Estimate(100 * int(np.sum(hits)) / len(hits), 100 * interval.low, 100 * interval.high)


def relative_change(sample: Any, reference: Any) -> Estimate:
    """rne: by how many per cent one mean exceeds another, with the delta method's interval."""
    a, b = np.asarray(sample, float), np.asarray(reference, float)
    ratio = a.mean() / b.mean()
    error = np.sqrt(_variance_of_mean(a) + ratio**2 * _variance_of_mean(b)) / b.mean()
    return _around(100 * (ratio - 1), 100 * error, min(len(a), len(b)) - 1)


def expected_running_time(nfev: Any, hits: Any) -> float:
    """All evaluations over the number of successes: the cost of one, if failures are restarted."""
    return float(np.sum(nfev) / np.sum(hits)) if np.any(hits) else np.inf


def holm(p_values: Any) -> np.ndarray:
    """P-values adjusted for being tested together."""
    p = np.asarray(p_values, float)
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted


class Comparison(NamedTuple):
    first: str
    second: str
    effect: float  # Vargha and Delaney's A: the chance that a run of the first is the lower
    p: float
    p_holm: float


def compare(samples: Mapping[str, Any]) -> list[Comparison]:
    """Two-sided Mann-Whitney tests of every pair. Lower is better, and NaN is worst."""
    rows = []
    for (first, a), (second, b) in itertools.combinations(samples.items(), 2):
        _, ranks = np.unique(np.concatenate([a, b]), return_inverse=True)
        test = stats.mannwhitneyu(ranks[len(a) :], ranks[: len(a)]) if ranks.any() else None
        effect, p = (test.statistic / (len(a) * len(b)), test.pvalue) if test else (0.5, 1.0)
        rows.append((first, second, float(effect), float(p)))
    adjusted = holm([row[-1] for row in rows])
    return [Comparison(*row, float(p)) for row, p in zip(rows, adjusted, strict=True)]


def friedman(scores: Any) -> tuple[np.ndarray, float]:
    """Each column's mean rank over the rows, and Friedman's p: NaN if the table is too small."""
    ranks = stats.rankdata(scores, axis=1)
    if ranks.shape[0] < 2 or ranks.shape[1] < 3:
        return ranks.mean(0), np.nan
    all_tied = not np.ptp(ranks, axis=1).any()
    return ranks.mean(0), 1.0 if all_tied else float(stats.friedmanchisquare(*ranks.T).pvalue)
