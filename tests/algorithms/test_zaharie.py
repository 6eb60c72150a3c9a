import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, step

import jaxde
from jaxde import algorithms, analysis
from jaxde.algorithms.islands import migration_order
from jaxde.algorithms.zaharie import F_given_lambda, F_given_p, lambda_given_F, p_given_F
from jaxde.operators.draws import Draws

pytestmark = pytest.mark.usefixtures("x64")


def test_the_rules_solve_the_critical_equations():
    m, (c, p, F, lam) = (
        50,
        np.random.default_rng(0).uniform([1, 0.1, 0.2, 0], [1.5, 1, 0.7, 1], (99, 4)).T,
    )

    def eq_5(p, F):
        return 1 - 2 * p / m + p**2 / m + 2 * p * F**2

    def eq_6(lam, F):
        return (m - 1) / m * (1 - lam) ** 2 + 2 * F**2

    np.testing.assert_allclose(eq_5(p, F_given_p(c, p, m)), c)
    np.testing.assert_allclose(eq_5(p_given_F(c, F, m), F), c)
    np.testing.assert_allclose(eq_6(lam, F_given_lambda(c, lam, m)), c)
    np.testing.assert_allclose(eq_6(lambda_given_F(c, F, m), F), c)
    np.testing.assert_allclose(eq_5(p, analysis.critical_F(p, m)), 1)


@pytest.mark.parametrize("F, p, lam", [(0.5, 0.3, 0), (0.8, 1, 0.6), (0.3, 0.5, 0.7)])
def test_theorem_1_against_our_recombination(F, p, lam):
    x = np.random.default_rng(1).normal(size=(10, 1))
    algorithm = algorithms.zaharie(adapt="F,lambda", F=F, p=p, lam=lam, population=10)
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), [(-99, 99)], x0=x), lambda x: x[0])
    trials = jax.vmap(lambda g: algorithm.ask(state.replace(generation=g))[0])
    found = np.var(trials(jnp.arange(1, 100_001, dtype=jnp.int32)), axis=1).mean()
    printed = analysis.expected_variance(x, F, p, lam, x.min())[0]
    assert found == pytest.approx(printed, rel=0.01)


def test_F_adapts_in_odd_generations_and_p_in_even_ones():
    algorithm = algorithms.zaharie(gamma=1.1)
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), [(-2, 2)] * 4), bowl)
    for generation in range(1, 7):
        (F, p, _), before = state.memory, np.var(state.x, 0)
        state = step(algorithm, state, bowl)
        c = 1.1 * before / np.var(state.x, 0)
        if generation % 2:
            F = np.clip(F_given_p(c, p, 50), 50**-0.5, 2)
        else:
            p = np.clip(p_given_F(c, F, 50), 0.01, 1)
        np.testing.assert_allclose(state.memory[:2], (F, p))


@pytest.mark.sweep
@pytest.mark.parametrize("adapt", ["F,p", "F,lambda", "F"])
def test_zero_variance_gives_no_nan(adapt):
    algorithm, record = algorithms.zaharie(adapt=adapt), ["parameters", "variance"]
    result = jaxde.minimize(bowl, [(-2, 2), (1, 1)], algorithm=algorithm, record=record)
    assert np.isfinite(result.record["parameters"]).all()
    assert (
        result.success
        and result.record["variance"][-1] < 1e-12 <= result.record["variance"][result.nit - 1]
    )


def test_migration_loses_and_duplicates_no_member():
    algorithm = algorithms.islands(algorithms.der(population=5), 3, interval=2)
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), BOX), bowl)
    for generation in range(1, 5):
        before, state = np.array(state.x), step(algorithm, state, lambda _: np.inf)
        assert sorted(map(tuple, np.array(state.x))) == sorted(map(tuple, before))
        assert np.array_equal(state.x, before) == bool(generation % 2)
        np.testing.assert_array_equal(state.fitness.value, [bowl(x) for x in np.array(state.x)])


def test_islands_keep_to_themselves_between_migrations():
    x0 = np.repeat([[-1.0, -1.0], [1.0, 1.0]], 10, axis=0)
    algorithm = algorithms.zaharie(islands=2, population=20)
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), BOX, x0=x0), bowl)
    np.testing.assert_array_equal(algorithm.ask(state)[0], x0)
    assert not np.array_equal(*state.memory.F)


def test_eq_9_fails_as_printed_away_from_the_origin():
    def order(generation):
        return migration_order(60, 0.2, Draws(np.zeros(2, np.uint32), generation, 0, np.float64))

    everyone = np.random.default_rng(0).normal(size=60)
    everyone[:10] -= everyone[:10].mean()
    found = everyone[np.array(jax.vmap(order)(jnp.arange(20_000)))[:, :10]].var(1).mean()
    low, high = analysis.migration_bounds(everyone[:10], everyone, 0.2)
    assert low < found < 1.15 * high
    assert analysis.migration_bounds(everyone[:10] + 5, everyone + 5, 0.2)[1] < 0 < found
