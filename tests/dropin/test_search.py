import inspect
import os

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl, rastrigin, rosenbrock
from scipy import optimize

import jaxde
from jaxde.scipy import differential_evolution
from jaxde.scipy.recipe import STRATEGIES
from jaxde.scipy.workers import mapper


def test_the_signature_is_scipys():
    def outline(fun):
        return [(p.name, p.default, p.kind) for p in inspect.signature(fun).parameters.values()]

    ours = outline(differential_evolution)
    assert all(parameter in ours for parameter in outline(optimize.differential_evolution))


@pytest.mark.sweep
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_progresses_as_scipys_does(strategy):
    def digits(search):
        options = {"maxiter": 25, "tol": 0, "polish": False, "updating": "deferred", "popsize": 8}
        return np.mean(
            [
                np.log10(search(bowl, [(-2, 2)] * 3, strategy=strategy, rng=k, **options).fun)
                for k in range(15)
            ]
        )

    assert digits(differential_evolution) == pytest.approx(
        digits(optimize.differential_evolution), rel=0.2
    )


def test_a_jax_objective_is_compiled_and_any_other_is_called_nfev_times():
    calls = []

    def search(xp):
        calls.clear()
        fun = lambda x, c: calls.append(1) or xp.sum((x - c) ** 2)  # noqa: E731
        return differential_evolution(fun, BOX, args=(0.5,), seed=3)

    compiled = search(jnp)
    assert len(calls) <= 3 and isinstance(compiled, optimize.OptimizeResult) and compiled.success
    hosted = search(np)
    assert len(calls) == hosted.nfev == compiled.nfev
    np.testing.assert_array_equal(hosted.population, compiled.population)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "init, size",
    [("latinhypercube", 30), ("sobol", 32), ("halton", 30), ("random", 30), (np.eye(7, 2), 7)],
)
def test_first_populations(init, size):
    result = differential_evolution(
        bowl, BOX, init=init, maxiter=0, x0=[0.5, 0.5], rng=0, polish=False
    )
    assert (result.nfev, result.nit, result.fun, result.success) == (size, 0, 0, False)


def test_callbacks_and_disp(capsys):
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result.nit)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = differential_evolution(rastrigin, BOX, callback=modern, disp=True, rng=0)
    assert seen == [1, 2, 3] and not result.success and "step 3: f(x)=" in capsys.readouterr().out
    assert differential_evolution(bowl, BOX, callback=lambda x, convergence: True).nit == 1


@pytest.mark.long
def test_workers_vectorized_and_a_strategy_of_your_own():
    options = {"rng": 1, "updating": "deferred", "maxiter": 20, "polish": False}
    plain = differential_evolution(rosenbrock, BOX, **options)
    assert differential_evolution(rosenbrock, BOX, workers=2, **options).fun == plain.fun
    vectorized = differential_evolution(optimize.rosen, BOX, vectorized=True, **options)
    assert (vectorized.fun, vectorized.nfev) == (plain.fun, 21)
    halfway = differential_evolution(
        bowl, BOX, strategy=lambda i, x, rng: (x[i] + 0.5) / 2, **options
    )
    assert halfway.fun < 1e-11


def test_constraints_and_integers():
    def fun(x):
        assert x[0] + x[1] >= 2.2 or polishing
        return bowl(x)

    constraint = optimize.LinearConstraint([[1, 1]], 2.2, np.inf)
    for polishing in (False, True):
        result = differential_evolution(
            fun, BOX, constraints=constraint, integrality=[1, 0], rng=0, polish=polishing
        )
        assert (
            result.success and result.maxcv == 0 and result.x == pytest.approx([1, 1.2], abs=1e-2)
        )
    impossible = differential_evolution(
        bowl, BOX, constraints=optimize.Bounds(3, 4), maxiter=60, polish=False, rng=0
    )
    assert not impossible.success and impossible.maxcv == pytest.approx(1, abs=1e-2)


@pytest.mark.long
def test_where_scipy_goes_wrong():
    holed = differential_evolution(lambda x: np.nan if x[0] < 0 else bowl(x), BOX, rng=0)
    assert holed.success and holed.x == pytest.approx([0.5, 0.5])
    assert not differential_evolution(lambda x: np.nan, BOX, maxiter=3).success
    assert differential_evolution(lambda x: x[0], [(0.1, 0.2)], x0=[0.1], rng=0).fun == 0.1
    with pytest.raises(ValueError, match=r"bounds\[0\]"):
        differential_evolution(bowl, [(2, -2)])
    offset = differential_evolution(lambda x: rastrigin(x) + 1e6, BOX, rng=0)
    assert offset.success and offset.x == pytest.approx([0, 0], abs=1e-3)
    needle = differential_evolution(lambda x: float(bowl(x) > 1e-9), BOX, rng=0)
    assert not needle.success and "All values were equal" in needle.message


@pytest.mark.parametrize("kind", ["noisy", "host", "untraceable"])
def test_a_jax_objective_that_cannot_be_frozen_is_called_for_every_point(kind):
    rng, seen = np.random.default_rng(0), []

    def fun(x, ends):
        value = bowl(jnp.asarray(x[ends[0] : ends[1]] if kind == "untraceable" else x))
        seen.append(x)
        return value + rng.normal() * (kind == "noisy")

    options = {"args": (np.array([0, 2]),), "maxiter": 2, "polish": False, "rng": 0}
    result = differential_evolution(jaxde.host(fun) if kind == "host" else fun, BOX, **options)
    assert len(seen) - (kind == "untraceable") == result.nfev >= 90


@pytest.mark.long
def test_workers_stay_on_the_cpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    with mapper(2) as map_points:
        assert list(map_points(os.getenv, ["JAX_PLATFORMS"] * 2)) == ["cpu"] * 2
    assert os.environ["JAX_PLATFORMS"] == "cuda,cpu"
