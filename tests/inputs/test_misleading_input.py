"""Input that used to give a wrong answer in silence, or an error that did not help."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, bowl
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde.inputs.objectives.recompilations import RecompilationWarning

LINE = [(-500, 500)]
MASKED = np.ma.masked_equal([[1.0, 2, -999, 3]], -999)
WEIGHTS = {"slope": 0.5, "offset": 0.5}
KEY = jaxde.run_key(0, 0)
search = functools.partial(jaxde.minimize, algorithm="der")


def squares(x, y):
    return ((x[0] - y) ** 2).sum()


def test_a_host_objective_gets_the_mask_and_a_jax_objective_is_refused():
    for given in ({"run_args": (MASKED,)}, {"args": (MASKED[0],)}):
        np.testing.assert_allclose(search(jaxde.host(squares), LINE, **given).x, 2, atol=1e-3)
        with pytest.raises(TypeError, match=r"args\[0\] is a masked array.*mask"):
            search(squares, LINE, **given)
    with pytest.raises(TypeError, match="mask"):
        jaxde.solve(squares, LINE, KEY, args=(MASKED,))
    whole = np.ma.masked_equal([[1.0, 3]], -999)
    for given in ({"run_args": (whole,)}, {"args": (whole,)}):
        np.testing.assert_allclose(search(squares, LINE, **given).x, 2, atol=1e-3)


def masked_on_the_left(x):
    return np.ma.masked if x[0] < 0 else 1 + bowl(x)


def all_rows(x):
    is_left = x[:, 0] < 0
    return np.ma.masked_where(is_left, np.where(is_left, 0, 1 + ((x - 0.5) ** 2).sum(1)))


@pytest.mark.parametrize(
    "options",
    [
        {"fun": jaxde.host(masked_on_the_left)},
        {"fun": jaxde.host(all_rows, vectorized=True)},
        {"fun": jaxde.host(lambda x: [masked_on_the_left(row) for row in x], vectorized=True)},
        {
            "fun": jaxde.host(lambda x: 1 + bowl(x) - 9 * (x[0] < 0)),
            "constraints": jaxde.host(lambda x: [-1, np.ma.masked if x[0] < 0 else -1]),
        },
    ],
)
def test_a_masked_value_counts_as_nan(options):
    assert search(bounds=BOX, **options).fun == pytest.approx(1, abs=1e-6)


@pytest.mark.long
def test_it_does_in_the_drop_in_too():
    evolve = functools.partial(jaxde.scipy.differential_evolution, bounds=BOX, rng=0, maxiter=60)
    barred = NonlinearConstraint(lambda x: np.ma.masked if x[0] < 0 else -1, -np.inf, 0)
    for result in (
        evolve(masked_on_the_left),
        evolve(lambda x: all_rows(x.T), vectorized=True, updating="deferred"),
        evolve(lambda x: 1 + bowl(x) - 9 * (x[0] < 0), constraints=barred, polish=False),
    ):
        assert result.fun == pytest.approx(1, abs=0.01)


def test_tables_whose_labels_are_in_different_orders_are_refused():
    t = pd.Series([0.0, 1, 2], list("abc"))
    y = (2 * t + 1)[::-1]

    def misfit(p, t, y):
        return jnp.sum((p[0] * t + p[1] - y) ** 2)

    box = [(-9, 9)] * 2
    for name in ("args", "run_args"):
        with pytest.raises(ValueError, match=rf"{name}\[0\] and {name}\[1\].*'a'.*'c'.*to_numpy"):
            search(misfit, box, max_evals=20, **{name: (t, y)})
    np.testing.assert_allclose(search(misfit, box, args=(t, y.sort_index())).x, [2, 1], atol=1e-3)


def model(slope, offset):
    return (slope - 2) ** 2 + offset**2


def unpacking(p):
    slope, offset = p.values()
    return model(slope, offset)


class Fit:
    def loss(self, p, scale=1):
        return model(*list(p.values()))


@pytest.mark.parametrize(
    "fun",
    [
        jaxde.host(lambda p: model(*p.values())),
        jaxde.host(unpacking),
        jaxde.host(functools.partial(Fit().loss, scale=2)),
        jax.jit(lambda p: model(*p.values())),
        lambda p: jax.jit(lambda q: model(*[q[name] for name in q]))(p),
        lambda p: model(*p.values()) * sum(jax.tree.map(lambda _, w: w, p, WEIGHTS).values()),
    ],
)
def test_a_function_gets_the_variables_in_the_order_of_the_bounds(fun):
    result = search(fun, {"slope": (0, 5), "offset": (0, 5)}, runs=2)
    for each in (result, result[1], result.best, pickle.loads(pickle.dumps(result))):
        assert list(each.x) == list(each.on_bound) == ["slope", "offset"]
    np.testing.assert_allclose(list(result.best.x.values()), [2, 0], atol=1e-3)


def test_minus_infinity_is_called_unbounded():
    def pit(x):
        return jnp.where(x[0] > 1, -jnp.inf, bowl(x))

    for result in (
        search(pit, BOX, runs=2, max_evals=2000),
        jaxde.solve(pit, BOX, KEY, algorithm="der", max_evals=2000),
        jaxde.scipy.differential_evolution(lambda x: float(pit(x)), BOX, maxiter=3, rng=0),
    ):
        assert "unbounded below: check its sign" in result.message
        assert "converged" not in result.message and not np.any(result.success)
    assert not search(pit, BOX, target=-1).success


@pytest.mark.long
def test_the_message_names_the_argument_that_holds_nan():
    y = np.array([1, np.nan, 3])
    table = pd.DataFrame({"t": [1.0, 2, 3], "y": y, "site": list("abc")})
    for place, fun, options in [
        ("args[1]", lambda x, _, y: squares(x, y), {"args": (1.0, y)}),
        ("run_args[0]['y']", lambda x, d: squares(x, d["y"]), {"run_args": ({"y": y[None]},)}),
        ("args[0]['y']", jaxde.host(lambda x, d: squares(x, d.y.values)), {"args": (table,)}),
        ("an array that the objective closes over", lambda x: squares(x, y), {}),
    ]:
        assert f"NaN in {place}." in search(fun, LINE, max_evals=40, **options).message
    alone = jaxde.solve(squares, LINE, KEY, args=(y,), algorithm="der", max_evals=40)
    assert "NaN in args[0]." in alone.message


@pytest.mark.long
def test_a_gradient_that_is_nan_is_named_with_a_cure_that_works():
    def fun(x, y, is_cured):
        ok = ~jnp.isnan(y)
        cured = jnp.sum(jnp.where(ok, x[0] - jnp.where(ok, y, 0), 0) ** 2)
        return jax.lax.cond(is_cured, lambda: cured, lambda: jnp.nansum((x[0] - y) ** 2))

    slow, quick = (
        jaxde.minimize(lambda x, y: fun(x, y, is_cured), LINE, args=(np.array([1, np.nan, 3]),))  # noqa: B023
        for is_cured in (False, True)
    )
    assert "gradient was NaN" in slow.message and "jnp.where(ok, y, 0)" in slow.message
    assert quick.message == "The run converged." and quick.nfev < slow.nfev
    np.testing.assert_allclose([slow.x, quick.x], 2, atol=1e-5)


def test_the_advice_for_items_of_different_lengths_works():
    items = [np.full(n, n, float) for n in (8, 11, 15)]
    with pytest.raises(
        ValueError, match=r"differ in length.*np.pad.*mask.*np.array\(items, object\)"
    ):
        search(squares, LINE, run_args=(items,))
    padded = np.stack([np.pad(item, (0, 15 - len(item))) for item in items])
    for result in (
        search(
            lambda x, y, real: jnp.sum(real * (x - y) ** 2), LINE, run_args=(padded, padded > 0)
        ),
        search(jaxde.host(squares), LINE, run_args=(np.array(items, object),)),
    ):
        np.testing.assert_allclose(result.x[:, 0], [8, 11, 15], atol=1e-3)


@pytest.mark.long
def test_a_loop_over_a_number_inside_the_objective_gets_one_hint():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        counts = []
        for c in (0.1, 0.1, 0.2, 0.1, 0.3, 0.4):
            search(lambda x: jnp.sum(abs(x - c) ** 3), BOX, max_evals=20)  # noqa: B023
            counts.append(len(seen))
    assert counts == [0, 0, 0, 0, 1, 1]
    assert seen[0].category is RecompilationWarning and "in args" in str(seen[0].message)
    assert seen[0].filename == __file__
