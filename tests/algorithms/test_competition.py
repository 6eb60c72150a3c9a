import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, step
from jax.extend.random import threefry2x32_p
from scipy import stats

import jaxde
from jaxde import algorithms

pytestmark = pytest.mark.usefixtures("x64")


def plain_debr18(x, f, successes, words, low, high):
    """One generation by the paper's equations, one trial at a time."""
    size, dim = x.shape
    settings = [
        (kind, F, CR) for kind in ("rand", "best") for F in (0.5, 0.8, 1) for CR in (0, 0.5, 1)
    ]
    picks, donors, pairs, starts = np.split(words, np.cumsum([size, 4 * size, size * dim // 2]))
    flips = np.concatenate([pairs & 0xFFFF, pairs >> 16]).reshape(size, dim)
    new_x, new_f, wins = x.copy(), f.copy(), successes.copy()
    for i in range(size):
        edges = np.cumsum(successes + 2)
        h = np.searchsorted(edges, int(picks[i]) * int(edges[-1]) >> 32, side="right")
        kind, F, CR = settings[h]
        others = [j for j in range(size) if j != i]
        r = [x[others.pop(int(w) * len(others) >> 32)] for w in donors.reshape(4, size)[:, i]]
        v = (
            r[0] + F * (r[1] - r[2])
            if kind == "rand"
            else x[f.argmin()] + F * ((r[0] - r[1]) + (r[2] - r[3]))
        )
        while ((v < low) | (v > high)).any():
            v = np.where(v < low, 2 * low - v, np.where(v > high, 2 * high - v, v))
        y = np.where(
            (flips[i] < CR * 65536) | (np.arange(dim) == int(starts[i]) * dim >> 32), v, x[i]
        )
        if bowl(y) < f[i]:
            new_x[i], new_f[i], wins[h] = y, bowl(y), wins[h] + 1
        if (i % 20 == 19 or i == size - 1) and (wins + 2).min() / (wins + 2).sum() < 1 / 90:
            wins[:] = 0
    return new_x, new_f, wins


@pytest.mark.sweep
@pytest.mark.parametrize("size", [20, 50])
def test_each_generation_equals_a_plain_numpy_version(size):
    algorithm, resets = algorithms.debr18(population=size), 0
    state = step(algorithm, algorithm.init(jaxde.run_key(3, 0), [(-2, 3)] * 4), bowl)
    for generation in range(1, 60):
        counter = np.arange(8 * size, dtype=np.uint32) + np.uint32(2**29)
        words = threefry2x32_p.bind(
            *jnp.broadcast_arrays(*state.key, counter, np.uint32(generation))
        )[0]
        before = (
            np.array(a) for a in (state.x, state.fitness.value, state.memory.successes, words)
        )
        total = state.memory.successes.sum()
        x, f, successes = plain_debr18(*before, -2, 3)
        state = step(algorithm, state, bowl)
        np.testing.assert_allclose(state.x, x, rtol=0, atol=1e-14)
        np.testing.assert_allclose(state.fitness.value, f, rtol=1e-12)
        assert list(state.memory.successes) == list(successes)
        resets += successes.sum() < total
    assert resets > 0


def test_settings_are_drawn_by_eq_6_and_reset_at_delta():
    algorithm = algorithms.der9(population=9000)
    state = step(algorithm, algorithm.init(jaxde.run_key(0, 0), BOX), bowl)

    def with_counts(counts):
        return state.replace(memory=state.memory._replace(successes=jnp.array(counts, jnp.int32)))

    counts = np.array([0, 1, 2, 3, 4, 5, 6, 7, 44])
    _, asked = algorithm.ask(with_counts(counts))
    expected = 9000 * (counts + 2) / (counts + 2).sum()
    assert stats.chisquare(np.bincount(asked.memory.choice), expected).pvalue > 1e-3
    no_success = np.full(9000, np.inf)
    assert list(algorithm.tell(asked, no_success).memory.successes) == list(counts)  # 2/90 is δ
    counts[-1] += 1
    assert not algorithm.tell(
        algorithm.ask(with_counts(counts))[1], no_success
    ).memory.successes.any()


@pytest.mark.parametrize("low, high, F", [(1, 10, 0.9), (-10, -1, 0.9), (9, 10, 0.4), (0, 0, 0.4)])
def test_adaptive_F_follows_eq_4(low, high, F):
    algorithm = algorithms.deradp3()
    _, state = algorithm.ask(algorithm.init(jaxde.run_key(0, 0), BOX))
    _, state = algorithm.ask(algorithm.tell(state, np.linspace(low, high, 20)))
    assert np.array(state.memory.F) == pytest.approx(F)


@pytest.mark.long
def test_a_sweep_over_F_and_CR_compiles_once_and_equals_single_runs(compilations):
    def sweep(F, CR):
        return jaxde.minimize(bowl, BOX, algorithm=algorithms.de(F=F, CR=CR))

    F, CR = np.array([0.4, 0.6, 0.9]), np.array([0.1, 0.5, 1.0])
    first = sweep(F, CR)
    compilations.clear()
    assert sweep(F[::-1], CR / 2).digest != first.digest and not compilations
    alone = jaxde.minimize(bowl, BOX, algorithm=algorithms.de(F=0.9, CR=1), first_run=2)
    assert (alone.fun, alone.nfev) == (first.fun[2], first.nfev[2])

    def solve(algorithm, key):
        return jaxde.solve(bowl, BOX, key, algorithm=algorithm).fun

    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, 3), algorithms.de(F=F, CR=CR))
    keys = jnp.stack([jaxde.run_key(0, i) for i in range(3)])
    np.testing.assert_array_equal(jax.vmap(solve)(stacked, keys), first.fun)


def test_eigenvector_crossover_wins_the_competition_on_a_rotated_ellipsoid():
    rotation = stats.ortho_group.rvs(6, random_state=0) * np.logspace(0, 3, 6)
    settings = [jaxde.Setting("rand/1", 0.6, 0.3, kind) for kind in ("bin", "eigen")]
    algorithm = algorithms.competitive(settings, population=40)
    record = jaxde.recorders.successes(every=10**6)
    result = jaxde.minimize(
        lambda x: jnp.sum((x @ rotation) ** 2),
        [(-5, 5)] * 6,
        algorithm=algorithm,
        runs=4,
        record=record,
    )
    along_axes, rotated = result.record["successes"].sum((0, 1))
    assert result.success.all() and rotated > 5 * along_axes


@pytest.mark.long
def test_avoiding_large_vectors_makes_fewer_of_them_on_himmelblau():
    problem, plain = jaxde.problems.get("himmelblau"), algorithms.de(CR=0.9, population=50)
    options = {"runs": 10, "max_evals": 5000, "ftol": 0, "record": jaxde.recorders.moves(every=50)}
    late = [
        jaxde.minimize(problem.fun, problem.bounds, algorithm=a, **options)
        .record["moves"][:, 2, 1:3]
        .sum()
        for a in (plain, algorithms.avoid_large(plain))
    ]
    assert late[1] < late[0] / 2
