"""Calls that a host objective is spared."""

import concurrent.futures
import functools
import math

import numpy as np
import pytest
from helpers import BOX, assert_same, bowl
from scipy import optimize

import jaxde

SQUARE = [(0, 1)] * 2


def simulator(x):
    return bowl(x, 0.8) - 0.1 * math.sqrt(1 - (x[0] + x[1]))


# On the diagonal, with s = x + y.
LOWEST = optimize.minimize_scalar(
    lambda s: (s - 1.6) ** 2 / 2 - 0.1 * math.sqrt(1 - s), bounds=(0, 1), options={"xatol": 1e-12}
).fun


@pytest.mark.long
@pytest.mark.parametrize(
    "algorithm, constraint",
    [
        ("auto", jaxde.Constraint(np.sum, high=1, keep_feasible=True)),
        ("der", optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)),
        ("der", optimize.NonlinearConstraint(lambda x: [sum(x), x[0]], 0, 1, keep_feasible=[1, 0])),
    ],
)
def test_a_simulator_is_never_called_where_a_kept_constraint_fails(algorithm, constraint):
    calls = []
    fun = jaxde.host(lambda x: calls.append(1) or simulator(x))
    options = {"algorithm": algorithm, "polish": True, "max_evals": 4000}
    result = jaxde.minimize(fun, SQUARE, constraints=constraint, **options)
    assert result.fun == pytest.approx(LOWEST, abs=1e-6) and len(calls) < result.nfev


@pytest.mark.parametrize("vectorized", [False, True])
def test_nor_are_the_other_constraints_and_yet_they_are_met(vectorized):
    def wrapped(fun):
        return jaxde.host((lambda rows: list(map(fun, rows))) if vectorized else fun, vectorized)

    kept = jaxde.Constraint(wrapped(sum), high=1, keep_feasible=True)
    other = wrapped(lambda x: 1e3 * (0.9 - math.sqrt(1 - (x[0] + x[1]))))
    result = jaxde.minimize(wrapped(simulator), SQUARE, constraints=[other, kept], algorithm="der")
    assert result.success and result.x == pytest.approx([0.095, 0.095], abs=1e-3)


def test_without_a_feasible_point_nothing_is_called_and_the_status_says_why():
    never = jaxde.Constraint(np.sum, high=-1, keep_feasible=True)
    options = {"constraints": never, "algorithm": "der", "max_evals": 2000}
    result = jaxde.minimize(jaxde.host(pytest.fail), SQUARE, **options)
    assert result.status == jaxde.Status.INFEASIBLE
    assert result.violation == pytest.approx(1, abs=1e-3)


def test_with_a_jax_objective_the_flag_changes_nothing():
    constraints = [jaxde.Constraint(sum, high=0.5, keep_feasible=flag) for flag in (True, False)]
    assert_same(*(jaxde.minimize(bowl, BOX, constraints=c, algorithm="der") for c in constraints))


def test_objective_and_constraint_share_one_simulation():
    simulate = functools.lru_cache(1)(lambda x, y: (bowl(np.array([x, y])), 1.5 - x - y))
    fun, limit = jaxde.host(lambda x: simulate(*x)[0]), lambda x: simulate(*x)[1]
    result = jaxde.minimize(fun, BOX, constraints=limit, algorithm="der", max_evals=400)
    assert simulate.cache_info().misses == result.nfev == 400


@pytest.mark.parametrize("kind", ["plain", "vectorized", "pooled"])
def test_a_cache_computes_each_point_once_and_changes_no_bit(kind):
    calls = []

    def fun(x, shift):
        calls.extend((shift, *row) for row in np.atleast_2d(x))
        return ((x - shift) ** 2).sum(-1)

    options = {"integrality": True, "run_args": ([1.0, 2.0],), "algorithm": "der"}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        how = {"vectorized": kind == "vectorized", "map": pool.map if kind == "pooled" else map}
        expected = jaxde.minimize(jaxde.host(fun, **how), [(0, 7), (0, 4)], **options)
        distinct = set(calls)
        calls.clear()
        result = jaxde.minimize(jaxde.host(fun, cache=True, **how), [(0, 7), (0, 4)], **options)
    assert_same(result, expected)
    assert sorted(calls) == sorted(distinct) and len(calls) <= 80 < result.nfev.sum()
    with pytest.raises(ValueError, match="noisy"):
        jaxde.host(fun, cache=True, noisy=True)
