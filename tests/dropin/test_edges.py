"""The drop-in on inputs that SciPy's users have, beside SciPy itself where it can show the way."""

import concurrent.futures
import functools
import itertools
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOX, bowl, start_python
from scipy import optimize

from jaxde.engine import hardware
from jaxde.scipy import differential_evolution

BOTH = pytest.mark.parametrize("search", [optimize.differential_evolution, differential_evolution])


@pytest.mark.parametrize("last, polish", [(152, False), (152, True), (7, False), (1, True)])
@pytest.mark.parametrize("constraints", [(), optimize.LinearConstraint([[1, 1]], -3, 3)])
def test_stop_iteration_ends_the_search_with_the_best_so_far(last, polish, constraints):
    values = []

    def fun(x):
        if len(values) + 1 == last:
            raise StopIteration
        values.append(bowl(x))
        return values[-1]

    result = differential_evolution(fun, BOX, rng=0, polish=polish, constraints=constraints)
    known = np.isfinite(result.population_energies)
    assert not result.success
    assert result.nfev == len(values)
    assert known.sum() >= min(len(values), 28)
    assert list(result.population_energies[known]) == list(map(bowl, result.population[known]))
    assert not values or result.fun == min(values) == bowl(result.x)


@BOTH
def test_stop_iteration_in_a_vectorized_call(search):
    calls = itertools.count()

    def fun(x):
        if next(calls) == 4:
            raise StopIteration
        return optimize.rosen(x)

    result = search(fun, BOX, rng=0, vectorized=True, updating="deferred", polish=False)
    assert not result.success
    np.testing.assert_array_equal(result.population_energies, optimize.rosen(result.population.T))


def test_a_map_that_loses_values_is_an_error():
    with pytest.raises(RuntimeError, match="29 values for 30 points"):
        differential_evolution(
            bowl, BOX, workers=lambda f, xs: map(f, xs[1:]), updating="deferred", rng=0
        )


@pytest.mark.parametrize("with_derivatives", [False, True])
def test_no_function_is_called_outside_the_box_and_derivatives_are_used(with_derivatives):
    seen = {}

    def watched(name, fun):
        return lambda x, *rest: seen.setdefault(name, []).append(x.copy()) or fun(x)

    derivatives = {
        "jac": watched("jac", lambda x: np.ones((1, 2))),
        "hess": watched("hess", lambda x: np.zeros((2, 2))),
    }
    options = derivatives if with_derivatives else {}
    constraint = optimize.NonlinearConstraint(watched("g", np.sum), 0.5, np.inf, **options)
    fun = watched("f", lambda x: x[0] + 2 * x[1])
    result = differential_evolution(fun, [(0, 1)] * 2, constraints=constraint, rng=0)
    points = np.concatenate(list(seen.values()))
    assert set(seen) == {"f", "g", *options}
    assert points.min() >= 0
    assert points.max() <= 1
    assert result.fun == pytest.approx(0.5, abs=1e-3)


@BOTH
def test_a_negative_tolerance_never_converges(search):
    result = search(lambda x: 1.0, BOX, tol=-1, maxiter=20, polish=False, rng=0)
    assert (result.nit, result.success) == (20, False)


@BOTH
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_polish_may_bring_its_own_args(search, xp):
    polish = functools.partial(optimize.minimize, method="Nelder-Mead", args=(0.5,), tol=1e-6)
    fun = lambda x, centre: xp.sum((x - centre) ** 2)  # noqa: E731
    result = search(fun, BOX, args=(0.5,), polish=polish, maxiter=2, rng=0)
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-4)


@BOTH
@pytest.mark.parametrize("seeding, method", [("seed", "randint"), ("rng", "integers")])
def test_a_strategy_gets_the_generator_that_its_seed_implies(search, seeding, method):
    def strategy(i, population, rng):
        return (population[i] + population[getattr(rng, method)(len(population))]) / 2

    options = {"strategy": strategy, "maxiter": 3, "polish": False, seeding: 1}
    assert search(bowl, BOX, **options).fun == search(bowl, BOX, **options).fun


@BOTH
def test_a_data_frame_as_bounds(search):
    bounds = pd.DataFrame({"low": [1, -2, -2], "high": [2, 2, 0]}, index=list("abc"))
    assert search(bowl, bounds, rng=0).x == pytest.approx([1, 0.5, 0], abs=1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_where_the_default_device_has_no_float64_the_cpu_is_used(monkeypatch, xp):
    class Tpu:
        platform = "tpu"

    real = jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend else [Tpu()])
    assert hardware.float_types(None, jax.local_devices()[0]) == [np.float32]
    options = {"tol": 1e-14, "polish": False, "rng": 0}
    result = differential_evolution(lambda x: xp.sum((x - 0.5) ** 2) + 1000, BOX, **options)
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("how", ["no guard", "-c", "a crash"])
def test_workers_that_cannot_work_give_one_clear_error(how, tmp_path):
    script = f"""
import os
from jaxde.scipy import differential_evolution
def fun(x):
    return {"os._exit(1)" if how == "a crash" else "x[0]"}
if {"True" if how == "no guard" else "__name__ == '__main__'"}:
    try:
        differential_evolution(fun, [(0, 1)], workers=2, updating="deferred")
    except RuntimeError as error:
        print(error)
"""
    (tmp_path / "script.py").write_text(script)
    process = start_python(*(["-c", script] if how == "-c" else [tmp_path / "script.py"]))
    try:
        output, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    (line,) = output.splitlines()
    assert '__name__ == "__main__"' in line
    assert errors == ""


def test_polishes_that_overlap_in_threads_leave_no_warnings_filter():
    inside, first_is_done = [threading.Event(), threading.Event()], threading.Event()

    def search(k):
        def polish(fun, x, **_):
            inside[k].set()
            assert (first_is_done if k else inside[1]).wait(60)
            warnings.warn("delta_grad == 0.0. Check the function", stacklevel=1)
            return optimize.OptimizeResult(x=x, fun=np.inf)

        differential_evolution(bowl, BOX, maxiter=1, polish=polish, rng=0)

    differential_evolution(bowl, BOX, maxiter=1, rng=0)  # an import may add a filter
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        first = pool.submit(search, 0)
        assert inside[0].wait(60)
        second = pool.submit(search, 1)
        first.result()
        first_is_done.set()
        second.result()
    assert warnings.filters == before
