"""Right answers in any units and at any offset, or else no success."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import bowl
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxde
from jaxde.scipy import differential_evolution

KEY = jaxde.run_key(0, 0)
T = np.arange(12.0)
Y = 5 * np.exp(-0.4 * T) + np.random.default_rng(0).normal(0, 0.05, 12)
search = functools.partial(jaxde.minimize, algorithm="der")


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def total(x):
    return x[0] + x[1]


def squares(x, unit):
    return (x[0] / unit) ** 2 + 3 * (x[1] / unit) ** 2


@pytest.mark.sweep("der-jax", "der-host")
@pytest.mark.parametrize("wrap", [lambda f: f, jaxde.host], ids=["jax", "host"])
@pytest.mark.parametrize("algorithm", ["auto", "der"])
def test_an_equality_s_tolerance_follows_its_scale(wrap, algorithm):
    def under(level, unit):
        options = {"constraints": jaxde.Constraint(wrap(total), level, level), "args": (unit,)}
        return search(
            wrap(squares), [(0, unit)] * 2, algorithm=algorithm, max_evals=8000, **options
        )

    assert under(9e-5, 2e-5).status == jaxde.Status.INFEASIBLE
    result = under(5e-10, 1e-9)
    assert result.violation == 0 and total(result.x) == pytest.approx(5e-10, rel=1e-3, abs=0)
    if algorithm == "auto":
        np.testing.assert_allclose(result.x, [3.75e-10, 1.25e-10], 1e-5)


@pytest.mark.long
@pytest.mark.optimised
def test_each_run_has_the_scale_of_its_own_box_and_arguments():
    def with_units(units, **options):
        limit = jaxde.Constraint(lambda x, unit: total(x) - unit / 2, 0, 0)
        boxes = units[:, None, None] * np.array([(0, 1)] * 2)
        return search(squares, boxes, run_args=(units,), constraints=limit, **options)

    units = np.array([1e-9, 1])
    result = with_units(units)
    np.testing.assert_allclose(result.x.sum(1), units / 2, 1e-3)
    assert result[1].digest == with_units(units[1:], first_run=1).digest

    @jax.jit
    def alone(unit):
        limit = jaxde.Constraint(lambda x, unit: total(x) - unit / 2, 0, 0)
        options = {"args": (unit,), "constraints": limit, "algorithm": "der"}
        return jaxde.solve(squares, [(0, unit)] * 2, KEY, **options).x

    with jax.enable_x64(True):
        np.testing.assert_array_equal(alone(1e-9), result.x[0])


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
def test_so_does_it_in_the_drop_in(xp):
    limit = NonlinearConstraint(total, 9e-5, 9e-5)
    options = {"constraints": limit, "maxiter": 30, "polish": False, "rng": 0}
    assert not differential_evolution(lambda x: xp.sum(x), [(0, 2e-5)] * 2, **options).success


def test_a_linear_constraint_and_the_results_follow_the_written_order():
    box = jaxde.Box({"z": 0, "a": {"y": 0, "b": 0}}, {"z": 1, "a": {"y": 2, "b": 3}})
    result = search(
        lambda p: -p["z"] - p["a"]["y"] - p["a"]["b"],
        box,
        constraints=LinearConstraint([1, 0, 0], ub=0.5),
        record="population",
    )
    assert list(result.x) == ["z", "a"] and list(result.x["a"]) == ["y", "b"]
    np.testing.assert_allclose(result.to_frame().iloc[0, :3].to_numpy(float), [0.5, 2, 3], 1e-4)
    np.testing.assert_allclose(result.record["population"][0], [0.5, 2, 3], 1e-4)


@pytest.mark.long
def test_a_band_from_the_values_and_the_covariance_has_their_order(tmp_path):
    box = {"size": (0, 100), "rate": (0, 10)}
    model = lambda p, t: decay(list(p.values()), t)  # noqa: E731
    fitted = jaxde.fit(model, box, T, Y, checkpoint=tmp_path / "job")
    fitted.save(tmp_path / "result")
    solved = jaxde.solve(
        jaxde.residuals(lambda p: model(p, T) - Y), box, KEY, algorithm="local", x0=fitted.x
    )
    for result in (fitted, jaxde.load(tmp_path / "job"), jaxde.load(tmp_path / "result"), solved):
        np.testing.assert_allclose(list(result.x.values()), [5, 0.4], 0.02)
        np.testing.assert_allclose(
            list(result.stderr.values()), np.diag(result.covariance) ** 0.5, 1e-5
        )


def test_a_series_is_an_array_whatever_else_the_objective_does():
    series = pd.Series([1.0, 2, 3])
    for other in (
        lambda s: 0,
        lambda s: 0 * jnp.sum(s),
        lambda s: 0 * np.log(s).sum() + 0 * s.values[0],
    ):
        result = search(lambda x, s: bowl(x, s.std() + other(s)), [(0, 2)], args=(series,))  # noqa: B023
        assert result.x[0] == pytest.approx(np.std([1, 2, 3]), 1e-3)


def carried(p, t, y):
    def add(total, row):
        return total + jnp.square(p[0] * (row[0] - t[0]) - row[1]), None

    return jax.lax.scan(add, jnp.float32(0), (t, y))[0]


def test_data_that_float32_would_blur_are_refused_unless_it_was_asked_for():
    unix, line = 1.7e9 + 20 * T, [(0, 9)]
    closed_over = unix.copy()
    for call in (
        lambda: search(carried, line, args=(unix, T)),
        lambda: search(carried, line, run_args=(unix[None],), args=(T,)),
        lambda: jaxde.solve(lambda p: jnp.sum(p[0] * closed_over - T), line, KEY),
        lambda: jaxde.solve(carried, line, KEY, args=(unix, T)),
    ):
        with pytest.raises(ValueError, match=r"float32 would blur.*offset.*dtype='float32'"):
            call()
    assert search(carried, line, args=(unix, T), dtype="float32", max_evals=40).nfev == 40
    with pytest.warns(UserWarning, match="searching in float32"):
        assert search(carried, line, args=(20 * T, T)).x[0] == pytest.approx(0.05, 1e-3)


def test_an_edit_of_one_number_in_a_large_global_is_seen():
    data = np.zeros(100_000)
    fun = jax.jit(lambda x: bowl(x, data.sum()))
    for data[54_321] in (0.0, 1.0):
        assert search(fun, [(-2, 2)]).x[0] == pytest.approx(data[54_321], abs=1e-3)


@pytest.mark.long
def test_squares_that_underflow_in_float32_are_no_success(tmp_path):
    box, data = [(0, 1e-17), (0, 10)], np.stack([Y * 1e-19] * 2)
    terms = jaxde.residuals(lambda p, y: decay(p, T) - y)
    for result in (
        jaxde.fit(decay, box, T, run_ydata=data, dtype="float32", checkpoint=tmp_path),
        jaxde.load(tmp_path),
        jaxde.solve(terms, box, KEY, args=(data[0],), algorithm="local"),
        search(lambda p: terms(p, data[0]), [(0, 1e-16), (0, 10)], dtype="float32"),
    ):
        assert not np.any(result.success) and "too small for float32" in result.message
    assert search(bowl, [(0, 0.5)], dtype="float32", polish=True).success


def test_a_log_that_is_too_low_names_the_limit():
    with pytest.raises(ValueError, match=r"at least 3\.8e-37 in float32"):
        search(bowl, [jaxde.Log(1e-38, 1)], dtype="float32")
