"""The default on CEC 2006's constrained problems, as black boxes from pygmo.

python experiments/default/cec2006.py > experiments/default/cec2006.txt

A run has 100,000 evaluations, and has solved its problem if it is feasible and within 1e-4 of the
best known value. The default was developed on g01 to g13. g20 and g22 are left out: the first
has no known feasible point, and the usual methods find none for the second.
"""

import sys

import numpy as np
import pygmo

import jaxde

RUNS, RECIPES = 10, ("relay",)


class Simulation:
    """The objective and the constraints share one call of pygmo for each point."""

    def __init__(self, number: int) -> None:
        suite = pygmo.cec2006(number)
        self.problem, self._points = pygmo.problem(suite), b""
        self.best = self.problem.fitness(suite.best_known())[0]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if points.tobytes() != self._points:
            self._points = points.tobytes()
            self._table = np.array([self.problem.fitness(x) for x in points])
        return self._table


def search(
    number: int, algorithm: str, runs: int = RUNS, max_evals: int = 100_000
) -> tuple[jaxde.Result, np.ndarray]:
    simulation = Simulation(number)
    problem = simulation.problem
    low = [0] * problem.get_nec() + [-np.inf] * problem.get_nic()
    limits = jaxde.host(lambda x: simulation(x)[:, 1:], vectorized=True)
    result = jaxde.minimize(
        jaxde.host(lambda x: simulation(x)[:, 0], vectorized=True),
        np.transpose(problem.get_bounds()),
        constraints=jaxde.Constraint(limits, low, 0, tolerance=1e-4),  # the suite's, for equalities
        algorithm=algorithm,
        runs=runs,
        max_evals=max_evals,
    )
    return result, np.where(result.violation == 0, result.fun - simulation.best, np.inf)


if __name__ == "__main__":
    counts: dict[str, list[list[int]]] = {name: [] for name in RECIPES}
    print(f"problem, then of {RUNS} runs: solved, wrong with success, and the mean nfev")
    for number in map(int, sys.argv[1:] or [k for k in range(1, 25) if k not in (20, 22)]):
        for name, rows in counts.items():
            result, error = search(number, name)
            rows.append([np.sum(error <= 1e-4), np.sum((error > 1e-4) & result.success)])
            print(f"g{number:02}", name, *rows[-1], f"{result.nfev.mean():.0f}", flush=True)
    for name, rows in counts.items():
        print(
            "{}: solved {:.1%}, wrong with success {:.1%}.".format(name, *np.mean(rows, 0) / RUNS)
        )
