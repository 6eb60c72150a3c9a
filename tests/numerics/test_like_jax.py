"""Whole expressions in which a zero's sign, a parameter or an order decides the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxde
from jaxde.numerics.interpreter import rewritten

pytestmark = pytest.mark.optimised

ON_THE_AXIS = [
    lambda z: z**2 - 9,
    lambda z: -z,
    lambda z: 1 / z,
    jnp.conj,
    lambda z: 1 - z,
    lambda z: -z + 1,
    lambda z: 2 * z,
    lambda z: z * z.real - 20,
    lambda z: 1j / (1j * z),
    lambda z: -jnp.exp(z.conj()),
    lambda z: jnp.stack([z, z]).conj().sum(0),
    lambda z: jnp.stack([z, z], -1).conj() @ jnp.ones(2),
]


@pytest.mark.sweep
@pytest.mark.parametrize("outer", [jnp.sqrt, jnp.log, lax.rsqrt, lambda z: z**0.3])
def test_a_real_number_takes_jaxs_side_of_the_cut(outer, x64):
    def fun(x):
        return jnp.stack([outer(inner(x + 0j)) for inner in ON_THE_AXIS])

    x = np.array([-4, -0.5, 0.5, 4])
    np.testing.assert_allclose(jax.jit(jaxde.portable(fun))(x), jax.jit(fun)(x), 1e-14)


def test_a_search_on_a_cut_reports_the_value_of_the_function():
    result = jaxde.minimize(
        lambda x: jnp.sqrt((x[0] + 0j) ** 2 - 9).imag, [(-1, -0.5)], algorithm="der"
    )
    assert result.portable and result.fun == pytest.approx(np.sqrt(8), 1e-5)


def test_a_short_circuit_has_no_impedance():
    parallel = jax.jit(jaxde.portable(lambda omega: 1 / (1 / 50 + 1 / (1j * omega))))
    assert parallel(0.0) == 0


def test_a_product_takes_its_out_dtype(x64):
    x = np.float32(1e30)
    found = jaxde.portable(lambda x: lax.mul(x, x, out_dtype=np.float64))(x)
    assert found.dtype == np.float64 and found == float(x) ** 2


def of_zeros(x):
    pair = jnp.maximum(x[0] * 0 + x[1] * x[1], x[0]), jnp.minimum(x[0], 0)
    return jnp.stack([x.max(), x.min(), *pair, x.sum(), x.cumsum()[1], x @ jnp.ones(2)])


def test_zeros_have_jaxs_signs_in_an_objective_and_the_released_ones_in_a_search():
    x, in_jax = -np.zeros(2, np.float32), np.array([1, 1, 0, 1, 0, 0, 0], bool)
    np.testing.assert_array_equal(np.signbit(jax.jit(of_zeros)(x)), in_jax)
    np.testing.assert_array_equal(np.signbit(jax.jit(jaxde.portable(of_zeros))(x)), in_jax)
    np.testing.assert_array_equal(np.signbit(jax.jit(rewritten(of_zeros))(x)), ~in_jax)


def test_no_segments_and_a_window_without_axes():
    def fun(x):
        window = lax.reduce_window(x[1], 0.0, lax.add, (), (), "VALID")
        return jax.ops.segment_sum(x, jnp.zeros(2, int), 0), window

    segments, window = jaxde.portable(fun)(jnp.array([1.0, 2]))
    assert segments.shape == (0,) and window == 2


def test_the_documented_overflow_of_a_running_product(x64):
    x = np.array([1e-200, 1e200, 1e200])
    assert jnp.cumprod(x)[-1] == pytest.approx(1e200)
    assert jaxde.portable(jnp.cumprod)(x)[-1] == np.inf


def test_an_infinite_tap_spoils_only_the_edge(x64):
    x, kernel = np.arange(1.0, 5), np.array([np.inf, 1, 1])
    found = jaxde.portable(jnp.convolve)(x, kernel)
    np.testing.assert_array_equal(found, [*np.convolve(x, kernel)[:4], np.nan, np.nan])


def overwritten(x, new):
    """Repeated places, and two overlapping windows whose axis comes before that of the indices."""
    numbers = lax.ScatterDimensionNumbers((0,), (), (0,))
    windows = lax.scatter(x, np.array([[0], [1]]), new.reshape(2, 2), numbers)
    return x.at[np.array([2, 0, 2, 9])].set(new, mode="drop"), windows


@pytest.mark.parametrize("kind", [np.int32, np.float32])
def test_the_last_update_wins_on_every_platform(kind, monkeypatch):
    x, new = jnp.zeros(4, kind), jnp.arange(1, 5, dtype=kind)
    exported = jax.export.export(jax.jit(jaxde.portable(overwritten)), platforms=["cuda"])(x, new)
    assert exported.mlir_module().count("stablehlo.while") == 2
    # What other platforms get is run here.
    monkeypatch.setattr(lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    found = rewritten(overwritten)(x, new)
    np.testing.assert_array_equal(found, [[2, 0, 3, 0], [1, 2, 4, 0]])
    np.testing.assert_array_equal(found, overwritten(x, new))


@pytest.mark.parametrize("size", [3, 40, 500])
def test_sums_by_index_keep_their_order_on_every_platform(size, monkeypatch):
    rng = np.random.default_rng(size)
    group = np.minimum(rng.geometric(0.3, 200) - 1, size + 1).astype(np.int32)  # some are dropped
    terms, start = (rng.normal(size=n).astype(np.float32) for n in (200, size))
    expected, is_inside = start.copy(), group < size
    np.add.at(expected, group[is_inside], terms[is_inside])

    def summed():
        return rewritten(lambda x, at, new: x.at[at].add(new, mode="drop"))(start, group, terms)

    np.testing.assert_array_equal(summed(), expected)
    monkeypatch.setattr(lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    np.testing.assert_array_equal(summed(), expected)


def test_an_unstable_sort_of_integers_keeps_the_order_of_ties():
    keys = np.random.default_rng(0).integers(3, size=100)
    found = jaxde.portable(lambda k: jnp.argsort(k, stable=False))(keys)
    np.testing.assert_array_equal(found, np.argsort(keys, kind="stable"))
