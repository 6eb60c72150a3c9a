"""Objectives written with the libraries that people use."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import BOX, bowl
from jax.scipy import stats

import jaxde
from jaxde.numerics.jaxprs import equations

QUICK = {"algorithm": "der", "max_evals": 300}
TIMES = np.linspace(0, 2, 5)


@pytest.mark.long
@pytest.mark.optimised
def test_poisson_fits_find_scipys_answer_at_any_batch_size():
    def loss(beta, counts, X):
        return -stats.poisson.logpmf(counts, jnp.exp(X @ beta)).sum()

    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    counts = rng.poisson(np.exp(X @ [0.8, -0.4]), (64, 60))
    options = {"run_args": (counts,), "args": (X,), "algorithm": "der"}
    result = jaxde.minimize(loss, BOX, **options)
    assert result.portable
    assert jaxde.minimize(loss, BOX, batch_size=1, **options).digest == result.digest
    expected = scipy.optimize.minimize(
        lambda beta: -scipy.stats.poisson.logpmf(counts[5], np.exp(X @ beta)).sum(), [0, 0]
    )
    assert result.fun[5] == pytest.approx(expected.fun, abs=1e-6)


@pytest.mark.long
def test_a_large_product_is_portable_and_its_program_does_not_grow(x64):
    def sizes(rows, columns):
        fun = jax.vmap(jaxde.portable(lambda x, A: jnp.sum(jnp.tanh(A @ x))), (0, None))
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((32, columns), (rows, columns))]
        lowered = jax.jit(fun).lower(*shapes)
        return len(lowered.as_text()), lowered.compile().memory_analysis().temp_size_in_bytes

    (text, memory), (more_text, _) = sizes(1000, 500), sizes(4000, 2000)
    assert memory < 4 * 8 * 1000 * 500  # all the terms would take 32 times the matrix
    assert more_text < 2 * text
    A = np.random.default_rng(0).normal(size=(5000, 10))
    assert jaxde.minimize(lambda x: bowl(A @ x), [(-1, 1)] * 10, **QUICK).portable


@pytest.mark.long
def test_auto_leaves_a_large_factorisation_alone_and_says_so():
    def loss(x, size):
        return jnp.linalg.slogdet(jnp.eye(size) * (1 + bowl(x)))[1]

    options = {"algorithm": "der", "max_evals": 20}
    assert jaxde.minimize(lambda x: loss(x, 256), BOX, **options).portable
    reason = jaxde.minimize(lambda x: loss(x, 257), BOX, **options).origin["unportable"]
    assert "a 257 x 257 matrix (lu) at test_real_models.py" in reason
    assert "portable=True" in reason
    assert jaxde.minimize(lambda x: loss(x, 257), BOX, portable=True, **options).portable


def test_work_on_the_data_alone_is_done_once_and_gives_the_same_values():
    def prepared_by_hand(x, factors, logs):
        return jnp.sum((factors * x[0] - logs - x[1]) ** 2)

    def loss(x, data):
        return prepared_by_hand(x, jax.scipy.special.gammaln(data), jnp.log(data))

    def operations_in_the_loop(fun, *args):
        key = jaxde.run_key(0, 0)
        search = jax.make_jaxpr(lambda *a: jaxde.solve(fun, BOX, key, args=a, **QUICK).x)(*args)
        loops = [step for step in equations(search, True) if step.primitive.name == "while"]
        return max(len(list(equations(loop.params["body_jaxpr"], True))) for loop in loops)

    data = np.random.default_rng(0).uniform(1, 9, (3, 700))
    by_hand = operations_in_the_loop(prepared_by_hand, data[0], data[1])
    assert operations_in_the_loop(loss, data[0]) <= by_hand + 5  # gammaln alone has hundreds
    result = jaxde.minimize(loss, BOX, run_args=(data,), **QUICK)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(result.fun, jax.vmap(jaxde.portable(loss))(result.x, data))


def test_none_in_a_box_is_structure(tmp_path):
    box = jaxde.Box({"a": -1, "b": None}, {"a": 1, "b": None})
    result = jaxde.minimize(lambda p: bowl(p["a"]), box, algorithm="der")
    result.save(tmp_path / "result.npz")
    for x in (result.x, jaxde.load(tmp_path / "result.npz").x):
        assert x == {"a": pytest.approx(0.5, abs=1e-3), "b": None}


def test_the_weights_of_an_equinox_network_are_variables(tmp_path):
    network = eqx.nn.MLP("scalar", "scalar", 1, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    box = jaxde.Box(*(jax.tree.map(lambda w, k=k: 0 * w + k, weights) for k in (-1, 1)))
    result = jaxde.minimize(lambda w: bowl(eqx.combine(w, rest)(1.0)), box, algorithm="der")
    assert result.portable
    assert eqx.combine(result.x, rest)(1.0) == pytest.approx(0.5, abs=1e-3)
    result.save(tmp_path / "result.npz")
    assert jaxde.load(tmp_path / "result.npz").digest == result.digest


def test_the_columns_of_a_table_are_arrays():
    table = pd.DataFrame({"t": [0.0, 1, 2], "y": [1, 0, -1], "place": list("abc")}, index=[7, 8, 9])
    for fun, args in [
        (lambda x, d: bowl(x[0] + x[1] * d["t"], d.y), (table,)),
        (lambda x, t, y: bowl(x[0] + x[1] * t, y), (table.t, table.y)),
        (lambda x, d: bowl(x[0] + jnp.exp(x[1] * 0) * x[1] * d.t.to_numpy(), d.y.values), (table,)),
    ]:
        result = jaxde.minimize(fun, BOX, args=args, algorithm="der")
        np.testing.assert_allclose(result.x, [1, -1], atol=1e-3)
    with pytest.raises(AttributeError, match="no column 'z'"):
        jaxde.minimize(lambda x, d: bowl(x[0] * d.t, d.z), BOX, args=(table,))


def decay(rate, start=1.0, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rate: -rate * y),
        diffrax.Tsit5(),
        *(0.0, 2.0, 0.1, start, rate),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
        **options,
    ).ys


@pytest.mark.long
@pytest.mark.parametrize("portable", ["auto", True])
def test_a_failed_solve_names_the_cure_and_no_precision(portable):
    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="throw=False") as caught:
        warnings.simplefilter("error")
        jaxde.minimize(
            lambda x: decay(x[0], max_steps=20).sum(), [(0, 500)], portable=portable, **QUICK
        )
    assert "maximum number of solver steps" in str(caught.value)
    assert len(str(caught.value)) < 500


@pytest.mark.long
def test_the_optimum_has_derivatives_through_diffrax_with_its_default_adjoint(x64):
    def loss(x, rate):
        return jnp.sum((decay(x[0], max_steps=200) - jnp.exp(-rate * TIMES)) ** 2) + rate**2

    def optimum(rate):
        key = jaxde.run_key(0, 0)
        result = jaxde.solve(loss, [(0, 3)], key, args=(rate,), algorithm="der")
        return jnp.stack([result.x[0], result.fun])

    np.testing.assert_allclose(jax.jit(jax.jacrev(optimum))(1.3), [1, 2.6], rtol=1e-5)


def test_a_root_by_optimistix_is_portable():
    def loss(x):
        newton = optx.Newton(rtol=1e-10, atol=1e-10)
        root = optx.root_find(lambda y, c: y**3 + y - c, newton, 0 * x[0], x[0], throw=False)
        return bowl(root.value)

    result = jaxde.minimize(loss, [(0, 2)], algorithm="der")
    assert result.portable
    assert result.x[0] == pytest.approx(0.625, abs=1e-3)


@pytest.mark.long
def test_a_solver_that_is_not_rewritten_is_compiled_again_only_after_a_change(compilations):
    def search(root):
        def loss(x):
            newton = optx.Newton(rtol=1e-6, atol=1e-6)
            found = optx.root_find(lambda y, c: y**3 + y - c, newton, 0 * x[0], x[0], throw=False)
            return (found.value - root) ** 2

        return jaxde.minimize(loss, [(0, 3)], algorithm="der", portable=False).x

    assert search(1.0) == pytest.approx([2], abs=1e-2)
    compilations.clear()
    assert search(1.0) == pytest.approx([2], abs=1e-2)
    assert not compilations
    assert search(0.5) == pytest.approx([0.625], abs=1e-2)
