import concurrent.futures
import itertools
import multiprocessing

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import BOX, DISTINCT, bowl, rosenbrock

import jaxde


@pytest.mark.sweep("der")
@pytest.mark.parametrize("name", DISTINCT)
def test_it_is_called_for_exactly_nfev_points(name):
    calls = np.zeros(5, int)

    def fun(x, run):
        assert type(x) is np.ndarray and x.dtype == np.float64 and (abs(x) <= 2).all()
        calls[run] += 1
        value, x[:] = bowl(x), np.nan  # overwriting its argument does no harm
        return value

    options = {"algorithm": name, "max_evals": 900, "target": 1e-3, "batch_size": 3}
    result = jaxde.minimize(jaxde.host(fun), BOX, run_args=(np.arange(5),), **options)
    assert list(calls) == list(result.nfev) and not result.portable
    assert list(result.fun) == [bowl(x) for x in result.x]


@pytest.mark.long
def test_vectorized_pooled_and_compiled_give_the_same_bits():
    def search(fun):
        return jaxde.minimize(fun, BOX, runs=3, algorithm="der", max_evals=400).digest

    assert search(jaxde.host(lambda x: ((x - 0.5) ** 2).sum(1), vectorized=True)) == search(bowl)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert search(jaxde.host(bowl, map=pool.map)) == search(bowl)


def test_its_exception_arrives_as_it_is_with_the_point():
    fault = KeyError("simulator")

    def fun(x):
        assert jnp.zeros(1).dtype == np.float32  # the user's own precision
        raise fault

    with pytest.raises(KeyError) as caught:
        jaxde.minimize(jaxde.host(fun), BOX, x0=[0.25, 1.5], algorithm="der")
    assert caught.value is fault and "[0.25, 1.5" in fault.__notes__[0]


@pytest.mark.parametrize(
    "returned, words", [(None, "None"), ([1, 2], "returned 2"), (1j, "complex"), ("1", "str")]
)
def test_bad_returns_are_named(returned, words):
    with pytest.raises(TypeError, match=words):
        jaxde.minimize(jaxde.host(lambda x: returned), BOX, algorithm="der")


def test_polish_by_differences_stays_in_the_box_and_is_counted():
    seen = []

    def fun(x):
        seen.append(x)
        return rosenbrock(x)

    result = jaxde.minimize(
        jaxde.host(fun), [(-2, 0.5), (-2, 2)], algorithm="der", ftol=10, polish=True
    )
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-7) and len(seen) == result.nfev
    assert np.max(seen, 0)[0] == 0.5


def test_what_cannot_work_is_refused(tmp_path):
    fun = jaxde.host(bowl)
    with pytest.raises(TypeError, match="minimize"):
        jaxde.solve(fun, BOX, jaxde.run_key(0, 0))
    refused = {"portable": {"portable": True}, "tag": {"checkpoint": tmp_path}}
    refused |= {
        "line search": {"polish": optax.lbfgs()},
        "every": {"polish": jaxde.Polish(every=3)},
    }
    for words, options in refused.items():
        with pytest.raises(ValueError, match=words):
            jaxde.minimize(fun, BOX, **options)


@pytest.mark.parametrize("where", ["objective", "constraint", "threads"])
def test_stop_iteration_reaches_the_caller(where, tmp_path):
    calls = itertools.count(1)

    def fun(x):
        if next(calls) == 152:
            raise StopIteration("no more data")
        return bowl(x)

    with (
        concurrent.futures.ThreadPoolExecutor(2) as pool,
        pytest.raises(StopIteration, match="no more data"),
    ):
        stopping = jaxde.host(fun, map=pool.map if where == "threads" else map, tag="1")
        first, *constraints = [bowl, stopping] if where == "constraint" else [stopping]
        jaxde.minimize(first, BOX, constraints=constraints, algorithm="der", checkpoint=tmp_path)
