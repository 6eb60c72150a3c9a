"""Boxes that are far too wide, plateaus, and other input on which agreement is easy to come by."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxde
from jaxde import Status
from jaxde.descents import zoom
from jaxde.inputs.space.space import Space

RUNS = {"runs": 16}
STEPS = np.arange(12.0)
DECAY = 5 * np.exp(-0.4 * STEPS) + np.random.default_rng(0).normal(0, 0.05, 12)
SIZE, RATE = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), STEPS, DECAY, [5, 0.4])[0]


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def bell(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)


def parabola(p, x):
    return p[0] + p[1] * x + p[2] * x * x


def least_squares_of(x, y, degree):
    return np.polyfit(x - x.mean(), y, degree, full=True)[1][0]


@pytest.mark.quick
def test_zoomed_points_give_each_power_of_ten_the_same_attention(x64):
    bounds = [(0, 1e4), (1e-2, 1e2), (-1e3, 1e5), (-10, 0), (5, 6), jaxde.Log(1e-9, 1), (0, 900)]
    space = Space.of(bounds, np.float64, [0] * 6 + [1])
    unit = (np.arange(4000)[:, None] + 0.5) / 4000
    x = np.asarray(zoom.spread(space, jnp.tile(unit, (1, 7)), jnp.array(True)))
    for sizes, first, last in [
        (x[:, 0], -2, 4),
        (x[:, 1], -2, 2),
        (x[1000:, 2], -1, 5),
        (-x[:1000, 2], -3, 3),
        (-x[:, 3], -5, 1),
    ]:
        assert stats.kstest(np.log10(sizes), "uniform", (first, last - first)).statistic < 1e-3
    np.testing.assert_allclose(x[:, 4:], (space.low + unit * (space.high - space.low))[:, 4:])


@pytest.mark.parametrize("unit", [100, 1e4, 1e5])
def test_a_rate_far_below_its_bound_is_not_lost_on_the_plateau(unit):
    result = jaxde.fit(decay, [(0, 10), (0, 5)], unit * STEPS, DECAY, **RUNS)
    np.testing.assert_allclose(result.x, [[SIZE, RATE / unit]] * 16, 1e-6)
    assert result.success.all()


@pytest.mark.long
def test_a_plateau_is_no_success_if_the_budget_ends_before_it_was_tried():
    for budget in (40, 70, 100):
        result = jaxde.fit(decay, [(0, 10), (0, 5)], 1e5 * STEPS, DECAY, max_evals=budget, **RUNS)
        assert not (result.success & (result.fun > 1)).any()


@pytest.mark.long
def test_ftol_stops_populations_and_leaves_the_descents():
    result = jaxde.fit(decay, [(0, 1e-4), (0, 5)], STEPS, 1e-5 * DECAY, ftol=1e-8, **RUNS)
    np.testing.assert_allclose(result.x, [[1e-5 * SIZE, RATE]] * 16, 1e-6)
    assert result.success.all() and result.origin["algorithm"]["name"] == "relay"


@pytest.mark.long
def test_a_model_that_is_zero_in_nearly_all_of_its_box():
    def growth(p, t, xp=jnp):
        return p[0] / (1 + xp.exp(-p[1] * (t - p[2])))

    t, truth = np.linspace(0, 20, 40), [500, 0.7, 8]
    y = growth(truth, t, np) + np.random.default_rng(1).normal(0, 5, 40)
    result = jaxde.fit(growth, [(0, 1e6), (0, 1e4), (0, 1e5)], t, y, **RUNS)
    expected = optimize.least_squares(lambda p: growth(p, t, np) - y, truth, ftol=1e-14).x
    np.testing.assert_allclose(result.x, [expected] * 16, 1e-5)
    assert result.success.all()


@pytest.mark.long
def test_a_likelihood_in_tiny_units():
    sample = 3e-6 * np.random.default_rng(2).weibull(2, 60)

    def loss(p):
        z = sample / p[1]
        return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * jnp.log(z) - z ** p[0])

    def score(k):  # of the shape, once the scale is profiled out
        z = sample / sample.max()
        return 1 / k + np.log(z).mean() - np.average(np.log(z), weights=z**k)

    shape = optimize.brentq(score, 0.5, 9)
    result = jaxde.minimize(loss, [(0, 1e4), (-0.1, 0.1)], **RUNS)
    np.testing.assert_allclose(
        result.x, [[shape, np.mean(sample**shape) ** (1 / shape)]] * 16, 1e-5
    )
    assert result.success.all()


@pytest.mark.long
@pytest.mark.optimised
def test_a_narrow_peak_is_found_and_pure_noise_is_soon_given_up():
    x, rng = np.linspace(0, 1000, 1000), np.random.default_rng(3)
    noise, box = rng.normal(0, 0.5, (16, 1000)), [(0, 20), (0, 1000), (0.1, 100)]
    narrow, wide, none = (
        jaxde.fit(bell, box, x, run_ydata=noise + bell([height, 613.3, width], x, np))
        for height, width in [(5, 1.5), (5, 80), (0, 1)]
    )
    assert narrow.success.all() and abs(narrow.x[:, 1] - 613.3).max() < 1
    assert none.nfev.mean() < 30 * wide.nfev.mean()


@pytest.mark.long
def test_broken_lines_end_in_the_least_of_their_neighbouring_minima():
    x, rng = np.linspace(0, 10, 40), np.random.default_rng(4)
    corner, bend = rng.uniform(2, 8, (100, 1)), rng.uniform(0.5, 2, (100, 1))
    y = 1 + 0.5 * x + bend * np.maximum(x - corner, 0) + rng.normal(0, 0.4, (100, 40))

    def line(p, x):
        return p[0] + p[1] * x + p[2] * jnp.maximum(x - p[3], 0)

    result = jaxde.fit(line, [(-10, 10), (-5, 5), (-5, 5), (0, 10)], x, run_ydata=y)
    designs = (np.c_[np.ones(40), x, np.maximum(x - c, 0)] for c in np.linspace(0.3, 9.7, 2000))
    least = np.min([np.linalg.lstsq(design, y.T)[1] for design in designs], 0)
    assert (result.fun <= least * (1 + 1e-6)).all() and result.success.all()


@pytest.mark.long
@pytest.mark.parametrize(
    "x, box, dtype",
    [
        (np.arange(1980.0, 2020), [(-1e5, 1e5), (-100, 100), (-1, 1)], "float32"),
        (1.7e9 + np.linspace(0, 86400, 40), [(-1e11, 1e11), (-99, 99), (-1e-7, 1e-7)], "float64"),
    ],
    ids=["years", "a day"],
)
def test_terms_that_cancel_give_the_right_fit_or_the_advice_to_subtract(x, box, dtype):
    y = 3 + 0.01 * (np.arange(40) - 10) ** 2 + np.random.default_rng(5).normal(0, 0.2, 40)
    result = jaxde.fit(parabola, box, x, y, dtype=dtype, runs=4, max_evals=20_000)
    squares = np.sum((parabola(result.x.astype(float).T[..., None], x) - y) ** 2, 1)
    for run, found in zip(result, squares, strict=True):
        is_right = found < 1.05 * least_squares_of(x, y, 2)
        assert is_right if run.success else "subtract it" in run.message


@pytest.mark.long
def test_local_ends_at_the_noise_floor_of_its_model_or_says_that_it_is_stuck():
    def solver(p, t, error):  # its steps, and with them its error, change with the variables
        return decay(p, t) * (1 + error * jnp.sin(1e3 * jnp.floor(1e6 * (p[0] + p[1])) + t))

    options = {"algorithm": "local", "x0": [4, 0.5], "max_evals": 10**6}
    errors = np.geomspace(1e-9, 1e-6, 16)
    fine = jaxde.fit(solver, [(0, 10), (0, 5)], STEPS, DECAY, run_args=(errors,), **options)
    np.testing.assert_allclose(fine.x, [[SIZE, RATE]] * 16, 1e-3)
    assert fine.success.all()
    crude = jaxde.fit(solver, [(0, 10), (0, 5)], STEPS, DECAY, run_args=(errors + 0.1,), **options)
    assert (crude.status == Status.BUDGET).any()
    assert "got stuck" in crude.message and "max_evals" not in crude.message
