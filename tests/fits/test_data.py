"""The forms that data may take, their gaps, and those that are refused."""

import numpy as np
import pandas as pd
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
from helpers import assert_same

import jaxde
from jaxde import Status

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
LOCAL = {"algorithm": "local", "x0": START}
IS_GAP = np.isin(np.arange(40), [0, 17])


def holed(array):
    return np.where(IS_GAP, np.nan, array)


GAPS = {
    "y": {"ydata": holed(Y)},
    "x": {"xdata": holed(T)},
    "sigma": {"sigma": holed(np.ones(40))},
    "masked": {"ydata": np.ma.array(np.where(IS_GAP, -999, Y), mask=IS_GAP)},
    "None": {"ydata": [None if gap else y for gap, y in zip(IS_GAP, Y, strict=True)]},
    "pandas": {"xdata": pd.Series(T), "ydata": pd.Series(holed(Y)).convert_dtypes()},
}


@each_model
@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_missing_observations_are_left_out(model, gaps):
    result = jaxde.fit(model, BOUNDS, **{"xdata": T, "ydata": Y} | gaps, **LOCAL)
    assert_like_scipy(result, by_scipy(T, holed(Y), nan_policy="omit"))
    assert result.dof == 35 and "2 missing observations were left out." in result.message


@each_model
def test_a_run_without_data_fails_alone(model, tmp_path):
    y = np.stack([holed(Y), Y * np.nan, measured(1)])
    result = jaxde.fit(model, BOUNDS, T, run_ydata=y, checkpoint=tmp_path, **LOCAL)
    assert result.success.tolist() == [True, False, True] and result.best.success
    assert (result.status[1], result.nfev[1]) == (Status.NO_FINITE_VALUE, 0)
    assert np.isnan(in_order(result.stderr)[1]).all()
    assert "no observation left" in result[1].message and "42 missing" in result.message
    assert "missing" not in result[2].message
    assert_like_scipy(result[0], by_scipy(T, y[0], nan_policy="omit"))
    assert_same(jaxde.load(tmp_path), result)


@pytest.mark.long
@each_model
@pytest.mark.parametrize("way", ["local", "auto", "constrained"])
def test_a_run_does_not_depend_on_the_lengths_of_the_others(model, way):
    times = [np.linspace(0, 4, n) for n in (8, 11, 45, 300, 9000)]
    values = [measured(k, t) for k, t in enumerate(times)]
    options = {} if way == "auto" else LOCAL
    options = options | {"constraints": [lambda p: p["size"] - 4.5] * (way == "constrained")}
    together = jaxde.fit(model, BOUNDS, run_xdata=times, run_ydata=values, **options)
    assert (
        together.dof.tolist() == [len(t) - 3 for t in times] and "missing" not in together.message
    )
    for k in (0, 2, 3):
        assert_same(
            jaxde.fit(model, BOUNDS, times[k], values[k], first_run=k, **options), together[k]
        )
        if way != "constrained":
            assert_like_scipy(together[k], by_scipy(times[k], values[k]))


@pytest.mark.parametrize("on_host", [False, True])
def test_tables_trees_and_arguments(on_host):
    def model(p, table, shift, scale):
        assert not on_host or (isinstance(table, pd.DataFrame) and not table.t.isna().any())
        return decay(p, scale * table["t"] + shift, *[np] * on_host)

    tables = [pd.DataFrame({"t": t, "label": "a"}) for t in (holed(T / 2), (T[:9] - 1) / 2)]
    result = jaxde.fit(
        jaxde.host(model) if on_host else model,
        BOUNDS,
        run_xdata=tables,
        run_ydata=[Y, Y[:9]],
        run_sigma=[1, 2],
        run_args=([0.0, 1.0],),
        args=(2.0,),
        **LOCAL,
    )
    assert_like_scipy(result[0], by_scipy(T[~IS_GAP], Y[~IS_GAP]))
    assert result.fun[1] == pytest.approx(np.sum((decay(result[1].x, T[:9], np) - Y[:9]) ** 2) / 4)


@each_model
def test_several_columns_of_ydata(model):
    y = np.stack([Y, holed(measured(1))], 1)
    expected = by_scipy(np.repeat(T, 2), y.ravel(), nan_policy="omit")
    both = np.stack([T, T], 1)
    assert_like_scipy(jaxde.fit(model, BOUNDS, both, y, sigma=np.ones(40), **LOCAL), expected)

    def pair(p, x):
        return {"a": model(p, x[0]), "b": model(p, x[1])}

    fun = pair if model is decay else jaxde.host(pair)
    data = {"run_xdata": (T[None], [T]), "run_ydata": {"a": y[None, :, 0], "b": [y[:, 1]]}}
    assert_like_scipy(jaxde.fit(fun, BOUNDS, **data, **LOCAL)[0], expected)


@pytest.mark.long
def test_a_vectorized_or_cached_host_model():
    def many(p, t):
        return decay({name: column[:, None] for name, column in p.items()}, t, np)

    plain = jaxde.fit(MODELS["host"], BOUNDS, T, holed(Y))
    assert_same(jaxde.fit(jaxde.host(many, vectorized=True), BOUNDS, T, holed(Y)), plain)
    assert_same(jaxde.fit(jaxde.host(MODELS["host"].fun, cache=True), BOUNDS, T, holed(Y)), plain)


def test_the_groups_of_a_table_are_data_sets():
    table = pd.DataFrame({"t": T, "y": Y, "subject": np.where(np.arange(40) % 3, "a", "b")})
    groups, is_a = table.groupby("subject"), table.subject == "a"
    grouped = jaxde.fit(decay, BOUNDS, run_xdata=groups.t, run_ydata=groups.y, **LOCAL)
    lists = {"run_xdata": [T[is_a], T[~is_a]], "run_ydata": [Y[is_a], Y[~is_a]]}
    assert_same(grouped, jaxde.fit(decay, BOUNDS, **lists, **LOCAL))
    assert f"in run {grouped.fun.argmin()}" in str(grouped)


def test_a_model_for_curve_fit_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r"needs \(t, size, rate\).*model\(t, \*\*p\)"):
        jaxde.fit(lambda t, size, rate, floor=0: t, BOUNDS, T, Y)
    with pytest.raises(TypeError, match=r"needs \(t, \*p\).*or \*p"):
        jaxde.fit(lambda t, *p: p[0] * t, [(0, 1)], T, Y)


REFUSED = [
    ({"ydata": Y[:, None]}, r"returns the shape \(40,\), and ydata has \(40, 1\).*matrix"),
    ({"xdata": T[:, None]}, r"returns the shape \(40, 1\), and ydata has \(40,\).*matrix"),
    ({"xdata": T[1:]}, "xdata has 39 observations and ydata has 40"),
    ({"xdata": np.stack([T, T])}, "along the first axis"),
    ({"xdata": [T, T[1:]]}, "pass a list as run_xdata"),
    ({"xdata": None, "run_xdata": {"a": T, "b": T[1:]}}, "several data sets, pass a list"),
    ({"ydata": None, "run_ydata": np.stack([Y, Y], 1)}, "has a row for each"),
    ({"sigma": np.ones((40, 1))}, r"sigma has the shape \(40, 1\)"),
    ({"sigma": np.eye(40)}, "one for each observation"),
    ({"sigma": 0}, "sigma must be positive"),
    ({"sigma": np.where(IS_GAP[::-1], -1, 1)}, "is -1 for observation 22"),
    ({"ydata": None}, "needs the measured values"),
    ({"ydata": 3}, "an array of observations"),
    ({"xdata": [], "ydata": []}, "an array of observations"),
    ({"ydata": np.where(IS_GAP, np.inf, Y)}, "ydata is infinite for observation 0.*NaN"),
    ({"xdata": T + 1j}, "returns complex numbers, and ydata is real"),
    ({"xdata": np.arange(40).astype("m8[s]")}, "xdata holds dates or durations.*timedelta64"),
    ({"xdata": pd.date_range("2020", periods=40).to_series()}, "xdata holds dates"),
    ({"xdata": None, "run_xdata": [np.arange(40).astype("M8[s]")]}, "xdata holds dates"),
    ({"ydata": Y.astype(str)}, "must hold numbers"),
    ({"run_ydata": Y[None]}, "and not both"),
    ({"ydata": None, "run_ydata": Y}, "for one data set, pass ydata"),
    ({"ydata": None, "run_ydata": [Y, Y[1:]]}, "40 observations and run_ydata has 39 in run 1"),
    (
        {"ydata": None, "run_ydata": [Y, Y], "run_sigma": [1] * 3},
        "run_ydata has 2, run_sigma has 3",
    ),
    ({"constraints": lambda p, t: p["size"]}, "takes x alone"),
    ({"absolute_sigma": "yes"}, "True or False"),
]


@each_model
@pytest.mark.parametrize("change, words", REFUSED, ids=range(len(REFUSED)))
def test_bad_input_is_refused(model, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxde.fit(model, BOUNDS, **{"xdata": T, "ydata": Y} | change)


@each_model
def test_a_vector_from_a_plain_objective_points_to_residuals(model):
    with pytest.raises(TypeError, match=r"jaxde\.residuals\(fun\)"):
        jaxde.minimize(model, BOUNDS, args=(T,))
