import itertools

import numpy as np
import pytest
from scipy import stats

from jaxde import analysis

pytestmark = pytest.mark.quick


def test_digits():
    found = analysis.digits([1e-3, 2, 1e-12, np.nan, 100.01, 0, 100], [0, 0, 0, 0, 100, 100, 100])
    assert found == pytest.approx([3, 0, 11, 0, 4, 0, 11])
    assert analysis.digits([1e-3, 0.5, 0, 100.01], [0, 0, 0, 100], lost_at_zero=1) == pytest.approx(
        [2, 0, 11, 4]
    )


def test_intervals_with_known_answers():
    assert analysis.mean_interval([1, 2, 3]) == pytest.approx((2, -0.48414, 4.48414), abs=1e-5)
    assert analysis.mean_interval([5, 5]) == (5, 5, 5) and np.isnan(analysis.mean_interval([5]).low)
    assert analysis.share_interval([False] * 10) == pytest.approx(
        (0, 0, 100 * 3.841459 / 13.841459)
    )
    assert analysis.expected_running_time([10, 20, 90], [True, True, False]) == 60
    assert analysis.expected_running_time([10], [False]) == np.inf


def test_the_interval_of_rne_covers_the_truth():
    rng = np.random.default_rng(0)
    found = [
        analysis.relative_change(rng.gamma(9, 3, 50), rng.gamma(9, 2, 50)) for _ in range(1000)
    ]
    assert np.mean([low < 50 < high for _, low, high in found]) == pytest.approx(0.95, abs=0.02)


def test_holm():
    assert analysis.holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])


def test_rank_tests_with_separation_ties_and_nan():
    (apart,) = analysis.compare({"a": [1, 2, 3, 4], "b": [5, 6, 7, np.nan]})
    assert (apart.effect, apart.p) == pytest.approx((1, 2 / 70))
    assert analysis.compare({"a": [1, 2], "b": [2, 3]})[0].effect == 3.5 / 4
    assert analysis.compare({"a": [np.nan] * 3, "b": [np.nan] * 2})[0][2:] == (0.5, 1, 1)


def test_friedmans_p_is_exact_for_a_small_table():
    ranks, p = analysis.friedman([[1, 5, 9]] * 3)
    assert list(ranks) == [1, 2, 3]
    assert p == pytest.approx(1 / 36)
    tied = np.array([[1, 2, 3], [1.5, 1.5, 3], [2, 1, 3], [1, 3, 2]])
    shuffles = np.array(list(itertools.product(*map(itertools.permutations, tied))))
    expected = np.mean((shuffles.sum(1) ** 2).sum(1) >= (tied.sum(0) ** 2).sum())
    assert analysis.friedman(tied)[1] == pytest.approx(expected)
    assert analysis.friedman([[7, 7, 7]] * 4)[1] == 1
    assert np.isnan(analysis.friedman([[1, 2]] * 4)[1])


def test_friedmans_p_is_scipys_for_a_large_table():
    scores = np.random.default_rng(0).normal(size=(24, 8))
    assert analysis.friedman(scores)[1] == stats.friedmanchisquare(*scores.T).pvalue


def test_nemenyis_test_keeps_its_level():
    tables = np.random.default_rng(0).normal(size=(2000, 30, 4))
    spreads = np.ptp(stats.rankdata(tables, axis=2).mean(1), axis=1)
    test = analysis.nemenyi(tables[spreads.argmax()])
    assert np.mean(spreads > test.critical_difference) == pytest.approx(0.05, abs=0.015)
    assert test.p.min() < 0.05


def test_the_signed_rank_test_of_a_clean_sweep():
    assert analysis.signed_rank([0.5] * 6 + [0]) == pytest.approx(2 / 2**6)
    assert analysis.signed_rank([0, 0]) == 1
