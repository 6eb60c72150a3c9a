"""Standard errors, against SciPy and closed forms, and where they have no meaning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decays import (
    BOUNDS,
    MODELS,
    START,
    T,
    Y,
    assert_like_scipy,
    by_scipy,
    decay,
    in_order,
    measured,
)
from scipy.optimize import curve_fit

import jaxde

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
LOCAL = {"algorithm": "local", "x0": START}


@each_model
def test_a_fit_from_the_box_alone_is_that_of_curve_fit(model):
    result = jaxde.fit(model, BOUNDS, T, Y)
    assert_like_scipy(result, by_scipy())
    assert result.success and result.dof == 37 and not any(result.on_bound.values())
    assert result.nfev < (100 if model is decay else 300)


@each_model
@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_means_what_it_does_in_curve_fit(model, absolute):
    options = {"sigma": 0.1 + T / 20, "absolute_sigma": absolute}
    assert_like_scipy(jaxde.fit(model, BOUNDS, T, Y, **options, **LOCAL), by_scipy(**options))


@pytest.mark.sweep("der")
@pytest.mark.parametrize("algorithm", ["der", "relay", "cmaes"])
def test_other_algorithms_search_on_the_sum_and_give_errors(algorithm):
    result = jaxde.fit(decay, BOUNDS, T, Y, algorithm=algorithm)
    np.testing.assert_allclose(in_order(result.stderr), np.diag(by_scipy()[1]) ** 0.5, 1e-3)
    total = jaxde.residuals(lambda p: decay(p, T) - Y)
    if algorithm != "relay":  # whose gradient is then taken in another way
        plain = jaxde.minimize(lambda p: total(p), BOUNDS, algorithm=algorithm)
        assert plain.digest == result.digest


@each_model
def test_a_variable_on_a_bound_is_named_and_counts_in_the_others_errors(model):
    y = measured(rate=3)
    result = jaxde.fit(model, BOUNDS | {"rate": (0, 1.7)}, T, y)
    assert result.x["rate"] == 1.7 and np.isnan(result.stderr["rate"])
    assert result.on_bound == {"size": False, "rate": True, "floor": False}
    assert "On a bound: rate." in result.message and "1.7 (on a bound)" in repr(result)
    x, (size, rate, _) = (
        by_scipy(y=y, names=("size", "floor"), fixed={"rate": 1.7})[0],
        result.x.values(),
    )
    np.testing.assert_allclose(in_order(result.x, ("size", "floor")), x, 1e-7)
    slopes = np.stack([np.exp(-rate * T), -size * T * np.exp(-rate * T), T**0], 1)
    expected = np.diag(np.linalg.inv(slopes.T @ slopes) * result.fun / 37) ** 0.5
    np.testing.assert_allclose(in_order(result.stderr)[::2], expected[::2], 1e-4)


@each_model
def test_a_plain_number_fixes_a_variable(model):
    start = {"size": 4, "rate": 1}
    result = jaxde.fit(model, BOUNDS | {"floor": 1}, T, Y, algorithm="local", x0=start)
    assert (result.x["floor"], result.stderr["floor"], result.dof) == (1, 0, 38)
    assert not result.on_bound["floor"] and not result.covariance[2].any()
    assert_like_scipy(result, by_scipy(names=tuple(start), fixed={"floor": 1}), tuple(start))


@pytest.mark.parametrize("xp", [jnp, np], ids=MODELS)
@pytest.mark.parametrize("start", [2.0, 9.0], ids=["inside", "on a bound"])
def test_variables_that_the_data_do_not_determine(xp, start):
    def model(p, t):
        return p["a"] * p["b"] * t + p["c"]

    box, y = {"a": (0.1, 9), "b": (0, 9), "c": (-9, 9)}, 3 * T + Y
    x0 = {"a": start, "b": np.polyfit(T, y, 1)[0] / start, "c": np.polyfit(T, y, 1)[1]}
    result = jaxde.fit(
        model if xp is jnp else jaxde.host(model), box, T, y, algorithm="local", x0=x0
    )
    line, covariance = np.polyfit(T, y, 1, cov="unscaled")
    assert result.x["a"] * result.x["b"] == pytest.approx(line[0], 1e-7) and result.success
    assert result.stderr["a"] == result.stderr["b"] == np.inf
    assert result.stderr["c"] == pytest.approx((covariance[1, 1] * result.fun / 37) ** 0.5, 1e-5)
    assert "Not determined by the data: a, b." in result.message


@each_model
def test_a_rate_without_an_amplitude_is_not_determined(model):
    result = jaxde.fit(model, BOUNDS | {"rate": (1, 10)}, T, 2 - Y, **LOCAL)
    assert result.x["size"] == 0 and np.isnan(result.stderr["size"])
    assert result.stderr["rate"] == np.inf
    slopes = np.stack([np.exp(-result.x["rate"] * T), T**0], 1)
    expected = (np.linalg.inv(slopes.T @ slopes)[1, 1] * result.fun / 37) ** 0.5
    assert result.stderr["floor"] == pytest.approx(expected, 1e-6)


def test_without_a_degree_of_freedom_only_absolute_errors_are_left():
    few = {"xdata": T[::15], "ydata": Y[::15], "sigma": 0.1} | LOCAL
    relative, absolute = (
        jaxde.fit(MODELS["host"], BOUNDS, **few, absolute_sigma=a) for a in (False, True)
    )
    assert relative.dof == 0 and np.isnan(in_order(relative.stderr)).all()
    assert_like_scipy(absolute, by_scipy(T[::15], Y[::15], sigma=[0.1] * 3, absolute_sigma=True))


@pytest.mark.long
def test_integers_and_constraints():
    whole = jaxde.fit(decay, BOUNDS, T, Y, integrality=["size"])
    assert whole.x["size"] == 5 and np.isnan(whole.stderr["size"])
    x, covariance = by_scipy(names=("rate", "floor"), fixed={"size": 5})
    assert_like_scipy(whole, (x, covariance * 38 / 37), ("rate", "floor"))

    def under(low, high):
        limit = jaxde.Constraint(lambda p: p["size"] + p["floor"], low, high)
        return jaxde.fit(decay, BOUNDS, T, Y, constraints=limit)

    assert_like_scipy(under(-np.inf, 7), by_scipy())
    for active in (under(-np.inf, 5), under(6, 6)):
        assert active.success and np.isnan(in_order(active.stderr)).all()


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("unit", [2.0**-60, 2.0**50])
def test_the_units_of_a_variable_do_not_matter(on_host, unit):
    def fitted(unit):
        def model(p, t, unit):
            return decay(p | {"rate": p["rate"] / unit}, t, np if on_host else jnp)

        box, x0 = BOUNDS | {"rate": (0, 10 * unit)}, START | {"rate": unit}
        fun = jaxde.host(model) if on_host else model
        return jaxde.fit(fun, box, T, Y, args=(unit,), algorithm="local", x0=x0)

    plain, scaled = fitted(1.0), fitted(unit)
    assert scaled.x["rate"] / unit == pytest.approx(plain.x["rate"], 1e-8)
    assert scaled.stderr["rate"] / unit == pytest.approx(plain.stderr["rate"], 1e-6)
    assert on_host or (scaled.nfev, scaled.fun) == (plain.nfev, plain.fun)


@pytest.mark.long
def test_an_ill_conditioned_fit_keeps_its_digits():
    powers = np.vander(T + 20, 5)
    exact, (squares,), *_ = np.linalg.lstsq(powers / powers[0], Y)
    inverse = np.linalg.pinv(powers / powers[0]) / powers[0, :, None]
    fun = jaxde.residuals(lambda p: powers @ p - Y)
    result = jaxde.minimize(fun, [(-1e6, 1e6)] * 5, algorithm="local")
    np.testing.assert_allclose(result.x, exact / powers[0], 1e-5)
    np.testing.assert_allclose(result.stderr, np.sqrt((inverse**2).sum(1) * squares / 35), 1e-6)


def test_a_narrow_peak_far_from_zero_is_differenced_well():
    t = 1e6 + np.linspace(-3, 3, 40)

    def peak(p, t, xp=jnp):
        return p[0] * xp.exp(-((t - p[1]) ** 2) / p[2])

    options = {
        "algorithm": "local",
        "x0": [4, 1e6 + 0.3, 2],
        "ydata": peak([5, 1e6, 1], t, np) + Y % 0.1,
    }
    box = [(0, 9), (0, 2e6), (0.1, 9)]
    exact, host = (
        jaxde.fit(f, box, t, **options) for f in (peak, jaxde.host(lambda *a: peak(*a, np)))
    )
    np.testing.assert_allclose(host.stderr, exact.stderr, 1e-3)


def test_a_dose_of_zero_spoils_no_slope():
    dose = np.repeat([0, 0.2, 0.5, 1, 2, 3, 5, 15], 5)

    def hill(p, dose):
        return p[0] + p[1] / (1 + (p[2] / dose) ** 2.5)

    with np.errstate(divide="ignore"):
        y, box = hill([1, 9, 2], dose) + Y % 0.3, [(-5, 5), (0, 20), (0.1, 9)]
        exact, host = (jaxde.fit(f, box, dose, y) for f in (hill, jaxde.host(hill)))
    np.testing.assert_allclose(exact.x, host.x, 1e-7)
    np.testing.assert_allclose(exact.stderr, host.stderr, 1e-5)


@pytest.mark.long
def test_a_model_without_forward_derivatives_is_differenced():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, seed: (seed * value,))
    result = jaxde.fit(
        lambda p, t: p["size"] * exp(-p["rate"] * t) + p["floor"], BOUNDS, T, Y, **LOCAL
    )
    assert_like_scipy(result, by_scipy())


@pytest.mark.parametrize("max_evals", [16, 25, 40, 10_000])
@pytest.mark.parametrize("algorithm", ["auto", "local"])
def test_each_differenced_point_counts_within_the_budget(max_evals, algorithm):
    points = []
    counting = jaxde.host(lambda p, t: points.append(p) or decay(p, t, np))
    result = jaxde.fit(counting, BOUNDS, T, Y, max_evals=max_evals, algorithm=algorithm)
    assert result.nfev == len(points) <= max_evals
    assert all(low <= p[name] <= high for p in points for name, (low, high) in BOUNDS.items())
    assert result.fun == np.sum((decay(result.x, T, np) - Y) ** 2)
    assert max_evals == 16 or result.dof == 37


def test_complex_residuals_count_as_their_two_parts():
    z = Y + 1j * measured(1)
    result = jaxde.fit(lambda p, t: (1 + 1j) * decay(p, t), BOUNDS, T, z, **LOCAL)
    assert result.dof == 77
    assert_like_scipy(result, by_scipy(np.tile(T, 2), np.append(z.real, z.imag)))


@pytest.mark.long
def test_float32():
    result = jaxde.fit(
        lambda p, t: decay(p | {"rate": p["rate"] * 1e20}, t),
        BOUNDS | {"rate": (0, 1e-19)},
        T,
        Y,
        dtype="float32",
    )
    x, covariance = by_scipy()
    assert result.stderr["rate"].dtype == np.float32 and result.success
    np.testing.assert_allclose(in_order(result.x) * [1, 1e20, 1], x, 1e-4)
    np.testing.assert_allclose(
        in_order(result.stderr) * [1, 1e20, 1], np.diag(covariance) ** 0.5, 1e-3
    )


@pytest.mark.parametrize("offset", [0, 1e4, 1.7e9, 1e11])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("is_generous", [False, True])
def test_a_host_model_s_errors_are_the_same_at_any_offset(offset, noise, is_generous):
    def pulse(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    t = np.arange(-20.0, 20)
    y = pulse(t, 5, 0.3, 3) + np.random.default_rng(0).normal(0, noise, 40)
    weights = {"sigma": np.full(40, 0.1), "absolute_sigma": True}
    x, covariance = curve_fit(pulse, t, y, [5, 0.3, 3], **weights)
    centres = (-1e3, 2 * offset + 1e3) if is_generous else (offset - 200, offset + 200)
    result = jaxde.fit(
        jaxde.host(lambda p, t: pulse(t, *p)),
        [(0, 20), centres, (0.5, 20)],
        t + offset,
        y,
        **weights | {"algorithm": "local", "x0": x + np.array([0, offset, 0])},
    )
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, 2e-3)


@pytest.mark.parametrize("xp", [jnp, np], ids=MODELS)
def test_the_place_of_a_step_has_no_derivative(xp):
    def step(p, t):
        return xp.where(t > p["place"], p["high"], p["low"])

    box, y = {"low": (-9, 9), "high": (-9, 9), "place": (0, 4)}, (T > 1.6) + Y % 0.1
    start = {"algorithm": "local", "x0": {"low": 0.5, "high": 0.5, "place": 1.6}}
    result = jaxde.fit(step if xp is jnp else jaxde.host(step), box, T, y, **start)
    assert result.stderr["low"] == pytest.approx((result.fun / 37 / (T <= 1.6).sum()) ** 0.5, 1e-6)
    assert "No derivative" in result.message and "(no derivative)" in repr(result)
    assert "determined" not in repr(result)


@each_model
def test_an_infinite_sigma_is_a_missing_observation(model):
    sigma = np.where(np.arange(40) % 2, np.inf, 0.1)
    result = jaxde.fit(model, BOUNDS, T, Y, sigma=sigma, **LOCAL)
    assert_like_scipy(result, by_scipy(T[::2], Y[::2]))
    assert result.dof == 17
