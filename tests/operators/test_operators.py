import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde.algorithms.settings import ShareCR
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.operators import adaptation, crossover, donors, eigen, repair, roulette
from jaxde.operators.archive import Archive
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutation_members

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.quick]


def draws(generation=0):
    return Draws(np.array([7, 9], np.uint32), jnp.int32(generation), 0, np.float64)


def is_uniform(rows, kinds):
    _, counts = np.unique(np.asarray(rows), axis=0, return_counts=True)
    return len(counts) == kinds and stats.chisquare(counts).pvalue > 1e-3


def test_donors_are_distinct_and_every_ordered_choice_is_equally_likely():
    target = jnp.full(30_000, 2, jnp.int32)
    chosen = np.array(donors.distinct(draws().words(3, 30_000), 6, [target])).T
    assert set(map(tuple, chosen)) == set(itertools.permutations([0, 1, 3, 4, 5], 3))
    assert is_uniform(chosen, 60)


def test_subsets_are_uniform():
    chosen = np.sort(donors.subset(draws().words(3, 20_000), 6))
    assert (np.diff(chosen) > 0).all() and is_uniform(chosen, 20)


def test_randrl_takes_the_best_of_three_as_its_base():
    values = np.random.default_rng(0).permutation(500).astype(float)
    choice = jnp.zeros(500, jnp.int32)
    base, a, b = map(
        np.array, mutation_members(["randrl/1"], choice, Fitness(value=values), 0, 0, draws())
    )
    assert (values[base] < np.minimum(values[a], values[b])).all() and (a != b).all()


def test_roulette_follows_its_weights():
    weights = np.array([2, 0, 5, 13], np.int32)
    counts = np.bincount(roulette.spin(jnp.asarray(weights), draws().words(40_000)), minlength=4)
    assert counts[1] == 0
    assert stats.chisquare(counts[weights > 0], 2000 * weights[weights > 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    "forced, expected", [("always", 1 + 4 * 0.3), ("if_empty", 1.5 + 0.7**5), ("never", 1.5)]
)
def test_binomial_crossover_takes_the_expected_number(forced, expected):
    mask = crossover.binomial_mask(jnp.full(40_000, 0.3), 5, draws(), forced)
    assert np.mean(mask.sum(1)) == pytest.approx(expected, abs=0.02)


def test_exponential_crossover_takes_one_run_of_the_intended_share():
    assert [ShareCR(level=k / 4)(2) for k in (1, 2, 3)] == pytest.approx([0.25, 0.5, 0.75])
    assert ShareCR(level=0.25)(30) == pytest.approx(0.881548, abs=1e-6)
    source = draws()
    flips = crossover.coin_flips(ShareCR(level=0.5)(10), (40_000, 10), source)
    mask = np.array(crossover.exponential(flips, source.below(10, 40_000)))
    assert (mask & ~np.roll(mask, 1, 1)).sum(1).max() == 1
    assert mask.mean(0) == pytest.approx(0.55, abs=0.01)


def test_mirror_equals_repeated_reflection():
    x = np.random.default_rng(0).uniform(-30, 30, (500, 2))
    low, high, expected = np.array([-1.0, 2.0]), np.array([2.0, 7.0]), x
    for _ in range(20):
        expected = np.where(expected < low, 2 * low - expected, expected)
        expected = np.where(expected > high, 2 * high - expected, expected)
    np.testing.assert_allclose(repair.mirror(x, low, high), expected, atol=1e-13)


@pytest.mark.parametrize("kind", repair.REPAIRS)
def test_repairs_bring_strays_in_and_leave_the_rest(kind):
    space = Space.of([(0, 1)] * 4, np.float64)
    trial = jnp.array([[-0.5, 0.3, np.nan, np.inf]])
    fixed = np.array(repair.repair(kind, trial, jnp.full((1, 4), 0.5), space, draws()))[0]
    assert ((fixed >= 0) & (fixed <= 1)).all() and fixed[1] == 0.3
    assert fixed[0] == {"mirror": 0.5, "midpoint": 0.25, "clip": 0}.get(kind, fixed[0])


@pytest.mark.parametrize("size", [40, 600])
def test_order_is_debs_with_nan_last(size):
    rng = np.random.default_rng(0)
    value = rng.choice([-np.inf, -1, 0, 2, np.inf, np.nan], size)
    violation = rng.choice([0, 0, 1, 3.0], size)
    fitness = Fitness(value=jnp.array(value), violation=jnp.array(violation))
    expected = np.lexsort((np.where(violation == 0, value, 0), violation))
    assert list(fitness.order()) == list(expected) and fitness.best() == expected[0]


def test_F_is_a_positive_cauchy_capped_at_one():
    F = np.array(adaptation.draw_F(jnp.full(20_000, 0.2), draws()))
    cauchy = stats.cauchy(0.2, 0.1)
    assert np.mean(F == 1) == pytest.approx(cauchy.sf(1) / cauchy.sf(0), abs=0.005)
    below = stats.kstest(
        F[F < 1], lambda f: (cauchy.cdf(f) - cauchy.cdf(0)) / np.ptp(cauchy.cdf([0, 1]))
    )
    assert below.pvalue > 1e-3


def test_CR_is_normal_unless_terminal():
    assert (
        stats.kstest(adaptation.draw_CR(jnp.full(9000, 0.5), draws()), "norm", (0.5, 0.1)).pvalue
        > 1e-3
    )
    assert not adaptation.draw_CR(jnp.full(9, -1.0), draws()).any()


def test_a_full_archive_keeps_a_uniform_subset():
    x = jnp.arange(5.0)[:, None]

    def kept(generation):
        beaten = jnp.array([True, True, False, True, True])
        return Archive.empty(2, x).add(x, beaten, draws(generation)).x[:, 0]

    pairs = np.sort(jax.vmap(kept)(jnp.arange(6000)))
    assert 2 not in pairs and is_uniform(pairs, 6)


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 5, 8])
def test_jacobi_rounds_find_the_eigenvectors(dim):
    rng = np.random.default_rng(dim)
    points, space = (
        rng.normal(size=(40, dim)) @ rng.normal(size=(dim, dim)),
        Space.of([(0, 1)] * dim, float),
    )
    axes = eigen.Axes.start(points).learn(jnp.array(points), space, 1, 8 * dim)
    values, vectors = np.linalg.eigh(points.T @ points)
    order = np.argsort(np.diag(axes.covariance))
    np.testing.assert_allclose(np.diag(axes.covariance)[order], values / values.sum(), atol=1e-12)
    np.testing.assert_allclose(abs(axes.basis[order] @ vectors), np.eye(dim), atol=1e-8)
    mask, basis = rng.random((40, dim)) < 0.5, np.array(axes.basis)
    np.testing.assert_allclose(
        axes.cross(mask, points, space), (points @ basis.T * mask) @ basis, atol=1e-12
    )
