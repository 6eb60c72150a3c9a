"""One data set in many forms gives `curve_fit`'s answer, or a refusal where it is ambiguous."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

import jaxde

T = np.arange(12.0)
Y = 5 * np.exp(-0.4 * T) + np.random.default_rng(0).normal(0, 0.05, 12)
BOX, START = [(0, 100), (0, 10)], [4.0, 0.5]
LINE = [(-99, 99)] * 2

each_place = pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "host"])


def decay(p, t, xp):
    return p[0] * xp.exp(-t * p[1])


def fit(model, xp, *data, bounds=BOX, x0=START, **options):
    def own(p, t, *more):
        return model(p, t, xp, *more)

    fun = own if xp is jnp else jaxde.host(own)
    return jaxde.fit(fun, bounds, *data, algorithm="local", x0=x0, **options)


def assert_like_curve_fit(result, model, t, y, x0=START):
    x, covariance = curve_fit(
        lambda t, *p: model(np.array(p), t, np), t, y, x0, xtol=1e-14, ftol=1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, x, 1e-6)
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, 1e-4)


def centred(p, t, xp):
    return p[0] + p[1] * (t - t.mean())


@pytest.mark.long
@settings(max_examples=60)
@given(
    xp=st.sampled_from([jnp, np]),
    model=st.sampled_from([decay, centred]),
    dtype=st.sampled_from(["uint8", "uint16", "int32", "int64", "float32", "float64"]),
    form=st.sampled_from(["array", "list", "series", "mixed series", "table", "groupby"]),
    company=st.sampled_from([None, "float64", "int8"]),
    order=st.permutations(range(12)),
)
def test_every_form_gives_the_answer_of_curve_fit(xp, model, dtype, form, company, order):
    table = pd.DataFrame({"t": T.astype(dtype), "y": Y, "note": np.where(T % 3, np.nan, 1)})
    table = table.iloc[order].assign(day=pd.Timestamp(2020, 1, 1), subject="b")
    longer = pd.DataFrame({"t": np.arange(20).astype(company or dtype), "y": np.ones(20)})
    longer = longer.assign(note=1.0, day=pd.Timestamp(2020, 1, 1), subject="c").set_axis(
        range(20, 40)
    )

    def parts(each):
        return {
            "array": (each.t.to_numpy(), each.y.to_numpy()),
            "list": (each.t.tolist(), each.y.tolist()),
            "mixed series": (each.t, each.y.sort_index()),
            "table": (each, each.y),
        }.get(form, (each.t, each.y))

    def own(p, x, xp):
        return model(p, x["t"] if form == "table" else x, xp)

    def fitted():
        if form == "groupby":
            groups = pd.concat([longer, table] if company else [table]).groupby("subject")
            return fit(own, xp, run_xdata=groups.t, run_ydata=groups.y, bounds=LINE)[0]
        if company:
            x, y = map(list, zip(parts(table), parts(longer), strict=True))
            return fit(own, xp, run_xdata=x, run_ydata=y, bounds=LINE)[0]
        return fit(own, xp, *parts(table), bounds=LINE)

    if form == "mixed series" and order != sorted(order):
        with pytest.raises(ValueError, match=r"labels differ.*to_numpy"):
            fitted()
    else:
        assert_like_curve_fit(fitted(), model, T, Y)


def bent(p, x, xp):
    return xp.piecewise(x, [x < 6], [lambda x: p[0] * x, lambda x: p[1] * x])


def filled_in(p, x, xp):
    return (xp.zeros_like(x) + p[0]).astype(x.dtype) + p[1] * x


@each_place
@pytest.mark.parametrize(
    "model, x",
    [
        (lambda p, x, xp: p[0] + p[1] * x**2 / 1e9, np.linspace(0, 57_000, 12).astype("int32")),
        (lambda p, x, xp: p[0] + p[1] * x**5 / 1e20, list(range(0, 12_000, 1000))),
        (bent, np.arange(12)),
        (filled_in, np.arange(12)),
        (lambda p, x, xp: p[0] + p[1] * (x[:, 0] + x[:, 1]), np.stack([T > 3, T > 7], 1)),
    ],
)
def test_whole_numbers_are_floats(model, x, xp):
    assert_like_curve_fit(fit(model, xp, x, Y, bounds=LINE), model, np.array(x, float), Y)


@each_place
def test_a_column_that_is_an_index_stays_one(xp):
    def model(p, x, xp):
        return (
            p[np.asarray(x["g"]) if xp is np else x["g"]]
            * xp.exp(-x["t"] * 0.4)
            * xp.exp(-x["g"] * 0.1)
        )

    table = pd.DataFrame({"t": T.astype("uint16"), "g": (T % 2).astype("uint8")})
    shape = np.exp(-0.4 * T - 0.1 * (T % 2))
    expected = [shape[k::2] @ Y[k::2] / (shape[k::2] @ shape[k::2]) for k in (0, 1)]
    np.testing.assert_allclose(fit(model, xp, table, Y).x, expected, 1e-7)
    with pytest.raises(IndexError, match="index 2 is out of bounds"):
        fit(model, xp, run_xdata=[table, table.assign(g=table.g + 1)], run_ydata=[Y, Y])


@pytest.mark.long
def test_whole_numbers_in_the_arguments_are_floats_too():
    squares = jaxde.residuals(lambda p, t, y: decay(p, t, jnp) - y)
    t, local = T.astype("uint16"), {"algorithm": "local", "x0": START}
    assert_like_curve_fit(jaxde.minimize(squares, BOX, args=(t, Y), **local), decay, T, Y)
    by_run = jaxde.minimize(squares, BOX, run_args=(t[None],), args=(Y,), **local)
    assert_like_curve_fit(by_run[0], decay, T, Y)
    alone = jaxde.solve(squares, BOX, jaxde.run_key(0, 0), args=(t, Y), **local)
    np.testing.assert_allclose(alone.x, by_run.x[0], 1e-4)


@pytest.mark.long
def test_large_whole_numbers_keep_their_values_in_float32():
    def line(p, x, xp):
        return p[0] + p[1] * x / 1e9

    options = {"bounds": LINE, "dtype": "float32"}
    result = fit(line, jnp, np.arange(12) * (10**9 + 1), Y, **options)
    np.testing.assert_allclose(result.x, np.polyfit(T, Y, 1)[::-1], 1e-3)
    with pytest.raises(TypeError, match=r"xdata has whole numbers up to 3000000011.*offset"):
        fit(line, jnp, np.arange(12) + 3 * 10**9, Y, **options)
    unix = fit(
        lambda p, x, xp: decay(p, x - x[0], xp), jnp, np.arange(12) + 17 * 10**8, Y, **options
    )
    np.testing.assert_allclose(unix.x, fit(decay, jnp, T, Y).x, 1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "term",
    [lambda x: x - x.mean(), lambda x: x / len(x), lambda x: x[::-1], lambda x: x - x[0]],
    ids=["mean", "len", "reversed", "first"],
)
def test_a_model_never_sees_the_padding(term):
    def model(p, x, xp):
        return p[0] + p[1] * term(x)

    options = {"bounds": LINE, "run_xdata": [T[:5], T, T[:1]], "run_ydata": [Y[:5], Y, Y[:1]]}
    together = fit(model, jnp, **options)
    assert_like_curve_fit(together[0], model, T[:5], Y[:5])
    assert together[0].digest == fit(model, jnp, T[:5], Y[:5], bounds=LINE).digest


@pytest.mark.long
def test_too_many_lengths_for_such_a_model_are_refused():
    sets = [np.arange(float(n)) for n in range(3, 40)]
    with pytest.raises(ValueError, match=r"37 lengths, and the limit is 32.*beforehand"):
        fit(centred, jnp, run_xdata=sets, run_ydata=sets)
    since = fit(lambda p, x, xp: p[0] + p[1] * (x - x[0]), jnp, run_xdata=sets, run_ydata=sets)
    np.testing.assert_allclose(since.x, [[0, 1]] * 37, atol=1e-7)


@each_place
@pytest.mark.parametrize("model", [lambda p, x, xp: p[0] + p[1] * xp.cumsum(x), centred])
def test_a_gap_in_xdata_is_refused_where_rows_interact(model, xp):
    with pytest.raises(ValueError, match=r"xdata is missing for observation 4.*other rows"):
        fit(model, xp, np.where(T == 4, np.nan, T), Y)


@each_place
@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda d: np.stack(list(d.values()), 1)])
def test_only_the_columns_that_the_model_reads_count(form, xp):
    def model(p, x, xp):
        t, flag = (
            (x[:, 0], x[:, 2]) if isinstance(x, np.ndarray | jnp.ndarray) else (x["t"], x["z"])
        )
        return decay(p, t, xp) + xp.where(flag > 1e9, 1, 0)

    columns = {
        "t": np.where(T == 2, np.nan, T),
        "unread": T * np.nan,
        "z": np.where(T == 5, np.nan, T),
    }
    result, kept = fit(model, xp, form(columns), Y), (T != 2) & (T != 5)
    assert_like_curve_fit(result, decay, T[kept], Y[kept])


TABLE = pd.DataFrame({"t": T, "y": Y, "subject": list("ba") * 6})
SORTED, AS_THEY_COME = TABLE.groupby("subject"), TABLE.groupby("subject", sort=False)
GROUPS = {"run_xdata": SORTED.t, "run_ydata": SORTED.y}


@pytest.mark.parametrize(
    "data",
    [
        {"xdata": TABLE.t.drop(2), "ydata": TABLE.y.drop(7)},
        {"xdata": TABLE.t.drop(2), "ydata": TABLE.y},
        {"xdata": TABLE.t, "ydata": Y, "sigma": TABLE.y.abs().sort_values()},
        {"xdata": TABLE.t, "run_ydata": [TABLE.y, TABLE.y[::-1]]},
        {"xdata": TABLE.t, "ydata": Y, "args": (TABLE.t[::-1],)},
        {"run_xdata": SORTED.t, "run_ydata": AS_THEY_COME.y},
        {"run_xdata": [g for _, g in SORTED.t], "run_ydata": [g for _, g in AS_THEY_COME.y]},
        GROUPS | {"run_args": (pd.Series([1.0, 2], list("ba")),)},
        GROUPS | {"run_sigma": pd.Series([1.0, 2], list("ba"))},
    ],
)
def test_labels_that_disagree_are_refused(data):
    with pytest.raises(ValueError, match=r"paired by position, but their labels differ.*to_numpy"):
        fit(lambda p, t, xp, *_: decay(p, t, xp), jnp, **data)


def test_labels_that_agree_or_have_nothing_in_common_pair_by_position():
    dated = pd.Series(Y, pd.date_range("2020", periods=12))
    assert_like_curve_fit(fit(decay, np, TABLE.t, dated), decay, T, Y)
    doses = (pd.Series([1.0, 2], list("ab")),)
    result = fit(lambda p, t, xp, dose: dose * decay(p, t, xp), np, **GROUPS, run_args=doses)
    assert_like_curve_fit(result[1], lambda p, t, xp: 2 * decay(p, t, xp), T[::2], Y[::2])


@pytest.mark.parametrize("points", [12, 200_000], ids=["copied", "lent"])
def test_a_host_model_cannot_overwrite_the_data(points):
    def careless(p, x, xp, settings):
        x -= 100
        settings["scale"] *= 2
        return decay(p, x, xp) * settings["scale"][0]

    t, y = np.resize(T, points), np.resize(Y, points)
    x, settings = t + 100, {"scale": np.array([0.5])}
    assert_like_curve_fit(fit(careless, np, x, y, args=(settings,)), decay, t, y)
    assert (x == t + 100).all() and settings["scale"] == 0.5


@each_place
def test_one_number_from_the_model_is_refused_if_it_depends_on_xdata(xp):
    with pytest.raises(ValueError, match=r"one number that depends on xdata.*axis="):
        fit(lambda p, x, xp: xp.sum(p * x), xp, np.stack([T, T**2], 1), Y)
    level = fit(lambda p, x, xp: p[0], xp, T, Y, bounds=[(0, 9)], x0=[1])
    assert level.x[0] == pytest.approx(Y.mean(), 1e-7)


@pytest.mark.parametrize("bounds", [([0, 0], [2, 10]), ((0, 1), (2, 10)), [[0, 0], [2, 10]]])
def test_the_bounds_of_curve_fit_are_refused(bounds):
    with pytest.raises(ValueError, match=r"lows and the highs.*jaxde\.Box"):
        fit(decay, np, T, Y, bounds=bounds)
