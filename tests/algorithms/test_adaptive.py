import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, rastrigin, step

import jaxde
from jaxde import Status, algorithms

pytestmark = pytest.mark.usefixtures("x64")


def generations(algorithm, count, dim=3, max_evals=None):
    """For each: the state after ask, the trials' values, and the state after tell."""
    state = step(algorithm, algorithm.init(jaxde.run_key(1, 0), [(-2, 2)] * dim, max_evals), bowl)
    for _ in range(count):
        points, asked = algorithm.ask(state)
        values = np.array([bowl(point) for point in np.array(points)])
        state = algorithm.tell(asked, values)
        yield asked, values, state


def lehmer(values, weights):
    return np.sum(weights * values**2) / np.sum(weights * values)


@pytest.mark.sweep
@pytest.mark.parametrize("keep", ["success", "always"])
def test_sade_keeps_new_parameters_as_told(keep):
    changed = []
    for asked, values, state in generations(algorithms.sade(keep=keep), 40):
        own, tried = np.array(asked.memory)
        kept = (values < asked.fitness.value) | (keep == "always")
        np.testing.assert_array_equal(state.memory.own, np.where(kept, tried, own))
        changed.append(own != tried)
    assert np.mean(changed) == pytest.approx(0.1, abs=0.02)


def test_jade_learns_its_means_and_archives_beaten_parents():
    beaten = set()
    for asked, values, state in generations(algorithms.jade(), 15):
        won = values < asked.fitness.value
        F, CR = np.array(asked.memory.F)[won], np.array(asked.memory.CR)[won]
        expected = 0.9 * asked.memory.means + 0.1 * np.array([lehmer(F, 1), CR.mean()])
        np.testing.assert_allclose(state.memory.means, expected)
        beaten |= set(map(tuple, np.array(asked.x)[won]))
        archive = state.memory.archive
        assert archive.filled == min(len(beaten), 30)
        assert set(map(tuple, np.array(archive.x[: archive.filled]))) <= beaten


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["lshade", "jso"])
def test_shade_remembers_weighted_means_and_shrinks_on_schedule(name):
    first = algorithms.get(name).size(3)
    for asked, values, state in generations(algorithms.get(name), 40, max_evals=1200):
        live, slot = np.array(asked.live), asked.memory.slot
        gain = np.where(live, np.maximum(asked.fitness.value - values, 0), 0)
        if not gain.any():
            np.testing.assert_array_equal(state.memory.means, asked.memory.means)
            continue
        new = np.array([lehmer(np.array(v), gain) for v in (asked.memory.F, asked.memory.CR)])
        expected = new if name == "lshade" else (new + asked.memory.means[slot]) / 2
        np.testing.assert_allclose(state.memory.means[slot], expected)
        assert state.nfev == asked.nfev + asked.size == asked.nfev + live.sum()
        assert state.size == np.floor(first + (4 - first) * int(state.nfev) / 1200 + 0.5)
        survivors = np.sort(np.minimum(asked.fitness.value, values)[live])[: state.size]
        np.testing.assert_array_equal(state.fitness.value[: state.size], survivors)
        if name == "jso" and asked.nfev < 300:
            assert asked.memory.F.max() <= 0.7 and asked.memory.CR.min() >= 0.7


def test_soma_walks_27_steps_toward_a_leader_that_stays():
    history = list(generations(algorithms.soma(prt=1), 28))
    origin, leader = np.array(history[0][0].x), int(history[0][0].best)
    for k, (asked, _, state) in enumerate(history[:27], 1):
        expected = origin + k * 0.11 * (origin[leader] - origin)
        inside = abs(expected) <= 2
        np.testing.assert_allclose(np.array(asked.trial)[inside], expected[inside], atol=1e-14)
        assert list(np.flatnonzero(~np.array(asked.live))) == [leader]
        assert state.memory.steps == k % 27
    np.testing.assert_array_equal(history[27][0].memory.origin, history[26][2].x)


def test_crs_replaces_the_worst_and_rewards_the_heuristic():
    for asked, values, state in generations(algorithms.crs8hc(delta=0, trials=3), 30):
        members, weights = np.sort(asked.fitness.value), np.array(asked.memory.weights)
        lowest = members[0]
        for value, h in zip(values, np.array(asked.memory.choice), strict=False):
            if value < members[-1]:
                weights[h] += (members[-1] - max(value, lowest)) / (members[-1] - lowest)
                members = np.sort([*members[:-1], value])
        np.testing.assert_array_equal(np.sort(state.fitness.value), members)
        np.testing.assert_array_equal([bowl(x) for x in np.array(state.x)], state.fitness.value)
        np.testing.assert_allclose(state.memory.weights, weights)


def by_coshade(*problem, **options):
    return jaxde.minimize(*problem, algorithm="coshade", **options)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_coshade_stops_alike_under_any_offset_and_factor(dtype):
    def search(offset, factor):
        return by_coshade(
            lambda x, a, b: a + b * rastrigin(x),
            [(-5.12, 5.12)] * 2,
            args=(offset, factor),
            runs=20,
            dtype=dtype,
        )

    plain = search(0.0, 1.0)
    for offset, factor in [(1e6 if dtype == "float64" else 1e2, 1.0), (0.0, 1e-20), (-5e20, 1e20)]:
        result = search(offset, factor)
        assert result.success.all() and np.median(abs(result.x)) < 1e-3
        assert 0.5 < np.median(result.nfev) / np.median(plain.nfev) < 2


@pytest.mark.long
def test_coshade_searches_across_a_plateau():
    def needle(x):
        return jnp.minimum(1, 100 * bowl(x))

    assert by_coshade(needle, [(-5, 5)] * 2, runs=20).fun.max() < 1e-8


@pytest.mark.long
def test_coshade_is_cheap_on_easy_problems_and_with_an_ignored_variable():
    assert by_coshade(bowl, BOX, runs=6).nfev.max() < 2500
    ignored = by_coshade(lambda x: x[0] ** 2, BOX, runs=6)
    assert (ignored.status == Status.CONVERGED).all() and ignored.nfev.max() < 10_000


@pytest.mark.long
def test_coshade_repeats_until_its_episodes_agree():
    easy = by_coshade(bowl, BOX, runs=6, record="population_fun")
    assert (easy.episodes == 3).all() and (easy.record["population_fun"].min(1) == easy.fun).all()
    problem = jaxde.problems.get("schwefel", 2)
    own, once = (by_coshade(problem.fun, problem.bounds, runs=100, ftol=f) for f in (None, 1e-9))
    assert (once.episodes == 1).all() and once.fun.max() > problem.f_min + 1
    own_misses, misses = (np.sum(r.fun > problem.f_min + 1e-6) for r in (own, once))
    assert own_misses < misses / 3


def test_coshade_needs_twice_the_agreement_on_a_bound_or_a_plateau():
    assert (by_coshade(bowl, [(1, 2)] * 2, runs=6).episodes == 6).all()
    assert (by_coshade(lambda x: x[0] ** 2, BOX, runs=6).episodes >= 6).all()


def test_coshade_claims_no_success_until_two_episodes_agree():
    once, twice = (by_coshade(bowl, BOX, runs=6, max_evals=n) for n in (850, 1700))
    lonely = once.status == Status.CONVERGED
    assert (once.episodes[lonely] == 2).any()  # the second had only just begun
    assert not once.success[lonely].any()
    assert "converged, but the budget ended with that answer unconfirmed" in once.message
    assert twice.success.all()


@pytest.mark.long
def test_resampling_follows_the_trend_of_a_rotated_rastrigin():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    algorithm = algorithms.coshade().grown(6, 8)
    result = jaxde.minimize(
        lambda x: rastrigin(rotation @ (x - 1)), [(-5, 5)] * 6, algorithm=algorithm, runs=20
    )
    assert np.mean(result.fun < 1e-8) > 0.4 and result.success.all()
