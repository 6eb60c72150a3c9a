import mpmath
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde.papers.montgomery2009 import GENERATIONS

pytestmark = pytest.mark.usefixtures("x64")
CASES = [
    *GENERATIONS,
    ("modified_foxholes", 5),
    *((n, 3) for n in ("sphere", "ackley", "griewank", "rastrigin", "rosenbrock")),
]


@pytest.mark.sweep
@pytest.mark.parametrize("name, dim", CASES)
def test_the_minimum_is_attained_and_scipy_finds_nothing_lower(name, dim):
    problem = jaxde.problems.get(name, dim)
    assert problem.fun(problem.x_min) == pytest.approx(problem.f_min, rel=1e-9, abs=1e-12)
    starts = [problem.x_min, *np.random.default_rng(0).uniform(*problem.bounds.T, (10, dim))]
    lowest = min(optimize.minimize(problem.fun, x, bounds=problem.bounds).fun for x in starts)
    assert lowest >= problem.f_min - 1e-9 * max(1, abs(problem.f_min))


def test_the_scalable_functions_follow_their_formulas():
    x, j = np.array([0.3, -1.7, 2.2]), np.arange(1, 4)
    expected = {
        "sphere": x @ x,
        "ackley": -20 * np.exp(-0.2 * np.sqrt(x @ x / 3))
        - np.exp(np.cos(2 * np.pi * x).mean())
        + 20
        + np.e,
        "griewank": x @ x / 4000 - np.cos(x / np.sqrt(j)).prod() + 1,
        "rastrigin": 30 + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
        "rosenbrock": optimize.rosen(x),
        "schwefel": -np.sum(x * np.sin(np.sqrt(abs(x)))),
    }
    for name, value in expected.items():
        assert jaxde.problems.get(name, 3).fun(x) == pytest.approx(value, rel=1e-14)


def test_shuberts_minimum_has_all_its_digits():
    def g(s):
        return sum(i * mpmath.cos((i + 1) * s + i) for i in range(1, 6))

    with mpmath.workdps(30):
        low, high = (g(mpmath.findroot(lambda s: mpmath.diff(g, s), s)) for s in (-1.425, -0.8))
    assert jaxde.problems.get("shubert", 2).f_min == pytest.approx(float(low * high), rel=1e-15)
