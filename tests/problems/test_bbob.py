import cocoex
import jax
import numpy as np
import pytest

import jaxde

pytestmark = pytest.mark.usefixtures("x64")


def points_for(problem, rng):
    """All over the box and beyond it, and ever nearer to the optimum."""
    near = problem.x_min + np.logspace(0, -9, 10)[:, None] * rng.normal(size=(10, problem.dim))
    return np.vstack([rng.uniform(-5, 5, (8, problem.dim)), near * 2, near, problem.x_min])


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 5, 10, 20, 40])
def test_the_values_are_cocos(dim):
    rng = np.random.default_rng(dim)
    for function in range(1, 25):
        for instance in (1, 7, 113):
            theirs = cocoex.BareProblem("bbob", function, dim, instance)
            ours = jaxde.problems.get(f"bbob-f{function}", dim, instance=instance)
            points, which = points_for(ours, rng), f"f{function}, instance {instance}"
            errors = [np.array([f(x) for x in points]) - ours.f_min for f in (ours.fun, theirs)]
            assert ours.f_min == theirs.best_value(), which
            np.testing.assert_allclose(*errors, 1e-9, 1e-9, err_msg=which)
            assert abs(errors[0][-1]) < 1e-9, which


@pytest.mark.long
def test_a_function_is_portable_in_both_precisions_and_has_a_gradient():
    problem = jaxde.problems.get("BBOB_F10", 3, instance=2)
    for dtype in ("float32", "float64"):
        options = {"algorithm": "der", "max_evals": 200, "dtype": dtype}
        result = jaxde.minimize(problem.fun, problem.bounds, **options)
        assert result.portable
        assert result.fun == problem.fun(result.x)
    x, step = np.array([0.3, -1, 2]), np.array([0, 1e-6, 0])
    slope = float(problem.fun(x + step) - problem.fun(x - step)) / 2e-6
    assert float(jax.grad(problem.fun)(x)[1]) == pytest.approx(slope, rel=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "dim", "options", "words"),
    [
        ("bbob-f25", 2, {}, "bbob-f1 to bbob-f24"),
        ("bbob-f1", 1, {}, "from 2"),
        ("bbob-f10", 10**5, {}, "to 2,000"),
        ("bbob-f1", 2, {"instance": 0}, "instance must be"),
        ("bbob-f1", 2, {"instances": 1}, "did you mean 'instance'"),
    ],
)
def test_bad_input_is_refused(name, dim, options, words):
    with pytest.raises(ValueError, match=words):
        jaxde.problems.get(name, dim, **options)
