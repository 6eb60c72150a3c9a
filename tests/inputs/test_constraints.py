import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl
from scipy import optimize, stats

import jaxde
from jaxde import Status

both_ways = pytest.mark.parametrize("wrap", [lambda fun: fun, jaxde.host], ids=["jax", "host"])


@pytest.mark.long
@both_ways
def test_a_tiny_feasible_region_is_found_and_polish_respects_it(wrap):
    result = jaxde.minimize(
        wrap(lambda x: x[0] + x[1]),
        [(-5, 5)] * 2,
        constraints=[lambda x: bowl(x) - 1e-4],
        polish=True,
        runs=3,
    )
    assert result.success.all() and not result.violation.any()
    assert (
        result.fun == pytest.approx(1 - 0.01 * 2**0.5, abs=1e-6)
        and max(map(bowl, result.x)) <= 1e-4
    )


@pytest.mark.sweep
@both_ways
def test_without_a_feasible_point_the_least_violating_one_is_given(wrap):
    result = jaxde.minimize(
        wrap(bowl), BOX, constraints=lambda x: 3 - x[0], max_evals=4000, algorithm="debr18"
    )
    assert (
        result.status == Status.INFEASIBLE and not result.success and result.fun == bowl(result.x)
    )
    assert (result.x[0], result.violation) == pytest.approx((2, 1))


@pytest.mark.long
@both_ways
def test_scipys_constraints_and_equalities(wrap):
    constraints = [
        optimize.LinearConstraint([[1, 1, 0]], 2, 2),
        optimize.NonlinearConstraint(lambda x: [x[0] ** 2, x[1]], [1.44, -9], np.inf),
        optimize.Bounds([-9, -9, 1], 9),
        lambda x, centre: jnp.where(x[0] < centre, jnp.nan, 0),
    ]
    result = jaxde.minimize(wrap(bowl), [(-2, 2)] * 3, args=(0.5,), constraints=constraints)
    assert result.success and result.x == pytest.approx([1.2, 0.8, 1], abs=1e-5)


@pytest.mark.long
@both_ways
def test_the_objective_only_sees_integers_also_in_the_polish(wrap):
    def fun(x):
        return (x[0] - 1.4) ** 2 + (x[1] - 0.5) ** 2 - 100 * (x[0] % 1)

    result = jaxde.minimize(
        wrap(fun), [(-2.5, 2.5), (-2, 2)], integrality=[True, False], polish=True
    )
    assert result.x[0] == 1 and result.x[1] == pytest.approx(0.5, abs=1e-7)


def test_every_allowed_integer_is_equally_likely_at_first():
    options = {"algorithm": "der", "max_evals": 20, "runs": 500, "record": "population"}
    first = jaxde.minimize(bowl, [(-1.2, 3)], integrality=[True], **options).record["population"]
    values, counts = np.unique(first, return_counts=True)
    assert list(values) == [-1, 0, 1, 2, 3] and stats.chisquare(counts).pvalue > 1e-3
    with pytest.raises(ValueError, match=r"bounds\[0\] holds no integer"):
        jaxde.minimize(bowl, [(0.2, 0.8)], integrality=[True])


@pytest.mark.sweep
@both_ways
def test_args_do_not_overwrite_a_constraints_defaults(wrap):
    each = [lambda x, i=i: 1 - x[i] for i in range(2)]
    result = jaxde.minimize(wrap(bowl), BOX, args=(0,), constraints=each, algorithm="der")
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_default_that_has_the_objectives_name_is_overwritten_and_a_doubt_is_refused():
    options = {"args": (-1.0,), "algorithm": "der"}
    result = jaxde.minimize(bowl, BOX, constraints=lambda x, centre=0.5: -centre - x, **options)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    with pytest.raises(TypeError, match="all 2 .* needs 1"):
        jaxde.minimize(lambda x, a, b: x[0], BOX, args=(1, 1), constraints=lambda x, a, i=0: x[i])


@pytest.mark.sweep("zaharie")
@pytest.mark.parametrize("name", ["auto", "zaharie"])
def test_integers_that_are_all_fixed_converge_at_once(name):
    result = jaxde.minimize(bowl, [(1, 1), (0.5, 1.5)], integrality=[True, True], algorithm=name)
    assert result.success and list(result.x) == [1, 1] and result.nit == 0
    assert result.origin["integrality"] == [True, True]
