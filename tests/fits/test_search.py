"""Descents on residuals, `Log`, `local`, and fits with many minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import BOUNDS, MODELS, START, T, Y, assert_like_scipy, by_scipy, decay, in_order
from helpers import assert_same, rosenbrock
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import jaxde
from jaxde import Log, Status
from jaxde.inputs.space.space import Space

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
WIDE = BOUNDS | {"rate": Log(1e-9, 1e3)}


@pytest.mark.long
def test_linear_problems_end_exactly_on_their_active_bounds():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(16, 9, 3)) + 2 * rng.normal(size=(16, 9, 1)), rng.normal(size=(16, 9))
    fun, box = jaxde.residuals(lambda x, A, b: A @ x - b), [(0, 0.3), (-0.1, 5), (-0.2, 0.2)]
    result = jaxde.minimize(fun, box, run_args=(A, b), algorithm="local")
    expected = [lsq_linear(*each, np.transpose(box), "bvls") for each in zip(A, b, strict=True)]
    is_active = np.array([each.active_mask != 0 for each in expected])
    np.testing.assert_allclose(result.x, [each.x for each in expected], atol=1e-8)
    np.testing.assert_array_equal((result.x[..., None] == box).any(2), is_active)
    np.testing.assert_array_equal(result.on_bound, is_active)
    assert result.success.all() and 0 < is_active.mean() < 1


def test_a_curved_valley_takes_few_steps():
    fun = jaxde.residuals(lambda x: jnp.stack([1e4 * (x[1] - x[0] ** 2), 1 - x[0], x[2]]))
    result = jaxde.minimize(fun, [(-2, 2)] * 3, x0=[-1.2, 1, 1], algorithm="local")
    np.testing.assert_allclose(result.x, [1, 1, 0], atol=1e-12)
    assert result.success and result.nfev < 100


@pytest.mark.parametrize("xp", [jnp, np], ids=MODELS)
def test_nan_in_a_part_of_the_box(xp):
    def model(p, t):
        return xp.where((p["rate"] > 2) | (p["size"] < 3), np.nan, decay(p, t, xp))

    assert_like_scipy(
        jaxde.fit(model if xp is jnp else jaxde.host(model), BOUNDS, T, Y), by_scipy()
    )


@pytest.mark.long
@pytest.mark.optimised
def test_a_frequency_gets_the_whole_competition():
    rng, t = np.random.default_rng(3), np.linspace(0, 10, 64)
    frequency = rng.uniform(0.5, 14, 40)
    y = 2 * np.sin(frequency[:, None] * t + 1) + rng.normal(0, 0.3, (40, 64))
    box = [(0, 5), (0.1, 15), (-np.pi, np.pi)]
    result = jaxde.fit(lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]), box, t, run_ydata=y)
    assert result.success.all() and abs(result.x[:, 1] - frequency).max() < 0.05


@pytest.mark.long
def test_very_many_variables_fall_back_on_the_sum():
    centre = np.linspace(0, 1, 150)
    fun = jaxde.residuals(lambda x: jnp.append(x - centre, x - centre - 0.2))
    result = jaxde.minimize(fun, [(-2, 2)] * 150, algorithm="local")
    np.testing.assert_allclose(result.x, centre + 0.1, atol=1e-7)
    np.testing.assert_allclose(result.stderr, 0.1)
    vast = jaxde.minimize(jaxde.residuals(lambda x: x - 1), [(0, 2)] * 1001, algorithm="local")
    assert vast.fun < 1e-12 and vast.stderr is None and "too many variables" in vast.message


@pytest.mark.long
def test_noisy_residuals():
    fun = jaxde.noisy(lambda p, key: decay(p, T) - Y + 0.01 * jax.random.normal(key, T.shape))
    result = jaxde.minimize(jaxde.residuals(fun), BOUNDS, max_evals=5000)
    np.testing.assert_allclose(in_order(result.x), by_scipy()[0], rtol=0.02)
    np.testing.assert_allclose(in_order(result.stderr), np.diag(by_scipy()[1]) ** 0.5, 0.15)


# Log


@pytest.mark.quick
@given(st.floats(-100, 100), st.floats(1e-3, 20), st.floats(0, 1), st.booleans())
def test_a_log_variable_comes_back_as_it_was_and_stays_in_its_box(power, span, share, single):
    low, high, dtype = 2.0**power, 2.0 ** (power + span), np.float32 if single else np.float64
    bounds = [Log(low, high), (-1, 1)]
    space, x = (
        Space.of(bounds, dtype),
        np.array([low + share * (high - low), 0.5]).clip(max=[high, 1]),
    )
    start = space.starting_points(x, bounds)
    np.testing.assert_allclose(
        start[0, 0], np.log2(x[0]), 4 * np.finfo(dtype).eps, 4 * np.finfo(dtype).eps
    )
    np.testing.assert_allclose(space.decode(start)[0], x, 200 * np.finfo(dtype).eps)
    ends = space.decode(np.stack([space.low, space.high]))[:, 0].tolist()
    assert low <= ends[0] < ends[1] <= high and (single or ends == [low, high])


@pytest.mark.optimised
def test_numpy_and_compiled_code_undo_a_log_alike(dtype):
    space = Space.of([Log(1e-30, 1e30)], dtype)
    u = np.random.default_rng(0).uniform(space.low, space.high, (5000, 1)).astype(dtype)
    np.testing.assert_array_equal(jax.jit(space.decode)(u), space.decode(u))


@pytest.mark.long
@each_model
def test_a_log_variable_is_in_the_users_units_everywhere(model, tmp_path):
    result = jaxde.fit(
        model, WIDE, T, Y, x0=START, algorithm="local", checkpoint=tmp_path, record="population"
    )
    assert_like_scipy(result, by_scipy())
    np.testing.assert_allclose(result.record["population"], [[START[name] for name in WIDE]])
    assert_same(jaxde.load(tmp_path), result)
    capped = jaxde.fit(model, BOUNDS | {"rate": Log(1e-9, 1.1)}, T, Y, x0=START, algorithm="local")
    assert capped.x["rate"] == 1.1 and capped.on_bound["rate"]
    freed = jaxde.fit(model, BOUNDS | {"rate": Log(1, 9)}, T, Y, x0=START, algorithm="local")
    assert_like_scipy(freed, by_scipy())


@pytest.mark.long
def test_two_constants_within_fifteen_powers_of_ten():
    def binding(p, c):
        return p["a"] * c / (c + p["K1"]) + p["b"] * c / (c + p["K2"])

    c, truth = np.geomspace(1e-13, 1e-4, 40), {"a": 1, "b": 2, "K1": 3e-11, "K2": 5e-7}
    box = {"a": (0, 5), "b": (0, 5), "K1": Log(1e-13, 1e2), "K2": Log(1e-13, 1e2)}
    result = jaxde.fit(binding, box, c, binding(truth, c) + Y % 0.001, runs=16)
    found = np.sort([result.x["K1"], result.x["K2"]], 0).T
    np.testing.assert_allclose(found, [[3e-11, 5e-7]] * 16, 0.01)
    assert result.success.all() and result.nfev.mean() < 1000


@pytest.mark.quick
@pytest.mark.parametrize(
    "bounds, options, words",
    [
        ({"K": Log(0, 1)}, {}, r"bounds\['K'\] is a Log, so its low must be positive"),
        ([(0, 1), Log(-2, -1)], {}, r"bounds\[1\] is a Log"),
        ([Log(1e-50, 1)], {"dtype": "float32"}, "positive: at least .* in float32"),
        ([Log(2, 1)], {}, "low above its high"),
        ([Log(1, 9)], {"integrality": [True]}, "cannot be a Log"),
        ([Log(1, 9)], {"x0": [0.5]}, r"is 0.5, not within \[1.0, 9.0\]"),
        (Log(1, 9), {}, "one entry per variable"),
        (jaxde.Box([Log(1, 2)], [3]), {}, "not in a Box"),
    ],
)
def test_bad_logs_are_refused(bounds, options, words):
    with pytest.raises(ValueError, match=words):
        jaxde.minimize(lambda x: 0.0, bounds, **options)


@pytest.mark.quick
def test_the_drop_in_refuses_a_log():
    with pytest.raises(ValueError, match="Log"):
        jaxde.scipy.differential_evolution(np.sum, [Log(1, 9)])


# local


def test_local_finds_the_minimum_next_to_each_start_and_says_so():
    def wave(x):
        return jnp.cos(x[0]) + x[0] / 100

    result = jaxde.minimize(
        wave, [(0, 20)], run_x0=[[3.3], [9], [16]], algorithm="local", record="best"
    )
    np.testing.assert_allclose(result.x[:, 0], np.pi * np.array([1, 3, 5]) - np.arcsin(0.01), 1e-7)
    assert result.success.all() and "local minimum" in result.message and result.stderr is None
    np.testing.assert_array_equal(result.record["best"][:, -1], result.fun)
    again = jaxde.minimize(
        wave, [(0, 20)], x0=[16], algorithm="local", restarts=True, max_evals=200
    )
    assert again.x == pytest.approx(result.x[0]) and again.episodes > 5 and again.success


def test_local_under_a_budget_that_is_then_raised(tmp_path):
    def search(budget):
        options = {"x0": [-1.2, 1], "algorithm": "local", "checkpoint": tmp_path}
        return jaxde.minimize(rosenbrock, [(-2, 2)] * 2, max_evals=budget, **options)

    short, whole = search(10), search(1000)
    assert (
        short.status == Status.BUDGET and short.nfev == 10 and "without settling" in short.message
    )
    assert whole.success and abs(whole.x - 1).max() < 1e-7


@pytest.mark.quick
def test_what_local_refuses():
    with pytest.raises(ValueError, match="ftol"):
        jaxde.minimize(jnp.sum, [(0, 1)], algorithm="local", ftol=1e-3)
    with pytest.raises(ValueError, match="noisy"):
        jaxde.minimize(jaxde.host(np.sum, noisy=True), [(0, 1)], algorithm="local")
    with pytest.raises(TypeError, match="no generations"):
        jaxde.algorithms.local().init(jaxde.run_key(0, 0), [(0, 1)])


# solve


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["local", "auto"])
def test_solve_has_the_bits_of_fit_and_the_derivatives_of_a_refit(algorithm, x64):
    options = {"algorithm": algorithm, "x0": START}

    @jax.jit
    def solved(y):
        fun = jaxde.residuals(lambda p, y: decay(p, T) - y)
        result = jaxde.solve(fun, WIDE, jaxde.run_key(0, 0), args=(y,), **options)
        return result.x["rate"], result

    slope, result = jax.grad(solved, has_aux=True)(Y)
    fitted = jaxde.fit(decay, WIDE, T, Y, **options)
    assert_same((result.x, result.stderr, result.nfev), (fitted.x, fitted.stderr, fitted.nfev))
    nudge = 1e-3 * np.cos(T)
    change = by_scipy(y=Y + nudge)[0][1] - by_scipy(y=Y - nudge)[0][1]
    assert slope @ nudge == pytest.approx(change / 2, 1e-4)
