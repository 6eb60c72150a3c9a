import numpy as np
import pytest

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


def test_friedman():
    ranks, p = analysis.friedman([[1, 5, 9]] * 4)
    assert list(ranks) == [1, 2, 3] and p == pytest.approx(
        np.exp(-4)
    )  # χ² = 8, two degrees of freedom
    assert analysis.friedman([[7, 7, 7]] * 4)[1] == 1 and np.isnan(
        analysis.friedman([[1, 2]] * 4)[1]
    )
