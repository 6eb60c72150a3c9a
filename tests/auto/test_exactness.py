"""The default on equalities, cusps, kinks, plateaus and integers."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import BOX, bowl

import jaxde
from jaxde import Constraint
from jaxde.inputs.objectives import python_code
from jaxde.inputs.objectives.constraints import Exact, aimed

RUNS = {"runs": 16, "batch_size": 16}


def price(x):
    return 1e4 * (x[0] + 2 * x[1])


def total(x):
    return x[0] + x[1]


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda f: f, jaxde.host], ids=["jax", "host"])
@pytest.mark.parametrize("algorithm", ["auto", "local"])
def test_only_a_tolerance_that_was_given_is_used_up(algorithm, wrap):
    def least(**tolerance):
        equality = Constraint(wrap(total), 3e-4, 3e-4, **tolerance)
        result = jaxde.minimize(
            wrap(price), [(0, 1e-3)] * 2, constraints=equality, algorithm=algorithm
        )
        assert result.success and result.violation == 0
        return result.fun

    assert least() == pytest.approx(3, 1e-5)
    assert least(tolerance=1e-4) == pytest.approx(2, 1e-5)


@pytest.mark.long
def test_an_equality_that_cannot_be_met_exactly_still_has_its_tolerance():
    steps = Constraint(lambda x: jnp.round(x[0] * 4) / 4, 0.25005, 0.25005)
    result = jaxde.minimize(bowl, BOX, constraints=steps)
    assert result.violation == 0 and result.x == pytest.approx([0.375, 0.5], abs=1e-4)


@pytest.mark.quick
def test_the_usual_tolerance_is_still_the_number_that_it_was():
    usual, given = Constraint(total, 1, 1), Constraint(total, 1, 1, tolerance=1e-4)
    assert usual == given and hash(usual) == hash(given) and repr(usual) == repr(given)
    assert python_code.digest(usual) != python_code.digest(given)
    for again in (lambda c: pickle.loads(pickle.dumps(c)), copy.deepcopy, dataclasses.replace):
        found = aimed([again(each) for each in (usual, given)])
        assert [isinstance(each, Exact) for each in found] == [True, False]


@pytest.mark.long
def test_a_cusp_is_followed_to_its_tip():
    def below_a_cubic(x):
        return x[1] - x[0] ** 3

    box = [(-1, 2), (0, 1)]
    result = jaxde.minimize(lambda x: 1 + 2 * x[0] + x[1], box, constraints=below_a_cubic, **RUNS)
    assert result.success.all() and abs(result.fun - 1).max() < 1e-8 and result.nfev.mean() < 3000


@pytest.mark.long
@pytest.mark.parametrize("offset", [0, 1000])
def test_equal_minima_at_kinks_agree_whatever_the_offset(offset):
    def kinks(x):
        return offset + abs(x[0] ** 4 - 5 * x[0] ** 2 + 3) + abs(x[1] ** 4 - 6 * x[1] ** 2 + 2)

    result = jaxde.minimize(jaxde.host(kinks), [(-10, 10)] * 2, runs=6, max_evals=10_000)
    assert result.success.all() and (result.fun - offset).max() < 1e-8 and result.nfev.mean() < 4000


@pytest.mark.long
def test_unequal_values_at_sharp_cusps_do_not_agree():
    def cross(x):  # the crowned cross, which is 1 on the axes
        return (np.exp(100 - np.hypot(*x) / np.pi) * abs(np.sin(x).prod()) + 1) ** 0.1

    result = jaxde.minimize(jaxde.host(cross), [(-10, 10)] * 2, max_evals=8000, runs=16)
    assert np.sum(result.success & (result.fun > 1.001)) <= 3  # 10 if the slope excuses any value


@pytest.mark.long
def test_a_descent_does_not_keep_running_into_a_steep_wall():
    """Far from its minimum this likelihood curves downward, and at a scale near 0 it soars."""
    sample = np.random.default_rng(0).gamma(3, 0.5, 40)

    def loss(p):
        return -jax.scipy.stats.gamma.logpdf(sample, p[0], scale=p[1]).sum()

    result = jaxde.minimize(loss, [(0.01, 50)] * 2, algorithm="local", **RUNS)
    shape, _, scale = scipy.stats.gamma.fit(sample, floc=0)
    np.testing.assert_allclose(result.x, [[shape, scale]] * 16, 1e-6)
    assert result.nfev.mean() < 70  # 150 without a limit on the growth of its steps


@pytest.mark.long
@pytest.mark.optimised
def test_a_narrow_well_and_a_wide_plateau():
    def fun(x, slope, depth, width):
        return slope * jnp.sum(x**2) - depth * jnp.exp(-bowl(x, 3) / width)

    well = jaxde.minimize(fun, [(-5, 5)] * 2, args=(1.0, 30.0, 0.1), runs=40)
    assert np.mean(well.fun < -12) >= 0.5
    plateau = jaxde.minimize(fun, [(-100, 100)] * 2, args=(0.0, 1.0, 1.0), runs=40)
    assert plateau.success.all() and plateau.fun.max() < -1 + 1e-9 and plateau.nfev.mean() < 7000


@pytest.mark.long
@pytest.mark.optimised
def test_the_pressure_vessel_is_confirmed_early_and_not_at_a_neighbouring_integer():
    def cost(x):
        s, h, r, length = x[0] / 16, x[1] / 16, x[2], x[3]
        return s * length * (0.6224 * r + 3.1661 * s) + r * (1.7781 * h * r + 19.84 * s * s)

    def limits(x):
        s, h, r, length = x[0] / 16, x[1] / 16, x[2], x[3]
        return [0.0193 * r - s, 0.00954 * r - h, 1 - np.pi * r * r * (length + 4 * r / 3) / 1296000]

    box = [(1, 99)] * 2 + [(10, 200)] * 2
    result = jaxde.minimize(cost, box, constraints=limits, integrality=[1, 1, 0, 0], **RUNS)
    np.testing.assert_allclose(result.fun, 6059.714335, 1e-8)
    assert result.success.mean() > 0.9 and np.median(result.nfev) < 80_000 / 3


@pytest.mark.long
def test_a_zero_that_comes_from_cancelling_costs_no_more_than_another_value():
    def search(offset):
        def rastrigin(x, offset):
            return offset + jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x))

        result = jaxde.minimize(rastrigin, [(-5.12, 5.12)] * 10, args=(offset,), **RUNS)
        assert abs(result.x).max() < 1e-6
        return result.nfev.mean()

    assert search(100.0) < 1.1 * search(0.0)


@pytest.mark.long
def test_a_larger_budget_finishes_the_trial_of_the_neighbouring_integers(tmp_path):
    def search(budget):
        options = {"integrality": [0] + [1] * 40, "checkpoint": tmp_path, "max_evals": budget}
        return jaxde.minimize(lambda x: (x[0] - 0.3) ** 2 + 1, [(0, 1000)] * 41, **options)

    short = search(300)  # enough for the votes, but not for eighty neighbours as well
    assert short.success and search(100_000).nfev > 300


@pytest.mark.long
def test_the_neighbouring_integers_are_tried_even_where_all_attempts_agree():
    def dented(x):  # neither a slope nor many samples would show the dent
        return jnp.sum((x - 500) ** 2) - 5 * (x[0] == 501) * (abs(x[1] - 500) < 1e-4)

    result = jaxde.minimize(dented, [(0, 1000)] * 2, integrality=[1, 0], runs=4)
    np.testing.assert_allclose(result.fun, -4)


@pytest.mark.long
@pytest.mark.optimised
def test_a_larger_budget_helps_under_noise_unless_that_is_mere_rounding():
    def search(noise, budget):
        fun = jaxde.noisy(lambda x, key, noise: bowl(x, 0.8) + noise * jax.random.normal(key))
        result = jaxde.minimize(fun, [(-2, 2)] * 4, args=(noise,), max_evals=budget, **RUNS)
        return np.sum((result.x - 0.8) ** 2, 1), result.nfev

    (short, _), (long, _) = search(0.1, 8000), search(0.1, 80_000)
    assert np.median(long) < min(0.0015, np.median(short) / 2)
    assert search(1e-12, 80_000)[1].max() < 40_000
