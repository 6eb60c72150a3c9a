import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxde.numerics.random import run_key, run_words, scale, seed_words
from jaxde.numerics.words import threefry
from jaxde.operators.draws import Draws

pytestmark = pytest.mark.quick

KEY = np.array([123, 456], np.uint32)


def test_threefry_equals_jax():
    counters = np.random.default_rng(0).integers(0, 2**32, 64, np.uint32)
    ours = np.concatenate(threefry(KEY[:, None], counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(KEY, counters))


def test_draws_take_consecutive_counters():
    draws = Draws(KEY, jnp.int32(7), 2, np.float32)
    got = np.concatenate([draws.words(3), draws.words(2, 2).ravel()])
    counters = np.uint32([*(2 * 2**29 + np.arange(7)), *[7] * 7])
    np.testing.assert_array_equal(got, threefry_2x32(KEY, counters)[:7])


@pytest.mark.parametrize("n", [1, 3, 65537, 2**31 - 1])
def test_scale_is_the_high_word(n):
    words = np.uint32([0, 1, 12345678, 2**31, 2**32 - 1])
    assert scale(words, n).tolist() == [int(word) * n >> 32 for word in words]


def test_distributions(dtype):
    draws = Draws(KEY, jnp.int32(0), 0, dtype)
    assert stats.kstest(draws.uniform(20000), "uniform").pvalue > 0.001
    assert stats.kstest(draws.fine_uniform(20000), "uniform").pvalue > 0.001
    assert stats.kstest(draws.halfwords(20001) / 65536, "uniform").pvalue > 0.001
    assert stats.kstest(draws.normal(20000), "norm").pvalue > 0.001


def test_run_keys(dtype):
    pairs = [(0, 1), (1, 0), (2**32 + 1, 0), (0, 2**32 + 1), (2**64 - 1, 5)]
    keys = [jax.random.key_data(run_key(seed, i)).tolist() for seed, i in pairs]
    assert len({tuple(key) for key in keys}) == len(pairs)
    assert keys == [run_words(seed_words(s), np.uint64([i]))[0].tolist() for s, i in pairs]
    assert run_key(jax.random.key(5), 3) == run_key(5, 3) == jax.vmap(run_key)(*np.c_[[5, 3]])[0]
