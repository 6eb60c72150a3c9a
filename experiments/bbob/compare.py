"""COCO's 24 bbob functions: the share of 51 targets, 1e2 down to 1e-8, reached within a budget.

python experiments/bbob/compare.py [--dim 10] [--instances 11 12 13 14 15] [SOLVER ...]

The peers need Python, so all solvers get coco-experiment's own functions here, as black boxes.
Every solver restarts until the budget is used. Each budget gets runs of its own, since several
solvers plan by it. Results are merged into results.json, from which the plot is drawn.
"""

import argparse
import contextlib
import json
import warnings
from pathlib import Path
from typing import Any

import cocoex
import numpy as np

import jaxde

HERE = Path(__file__).parent
TARGETS = np.logspace(2, -8, 51)
BUDGETS = (1000, 10_000)  # per dimension


class Finished(Exception):
    pass


class Logged:
    """A problem that notes when each target is first reached."""

    def __init__(self, function: int, dim: int, instance: int, budget: int) -> None:
        self.problem = cocoex.BareProblem("bbob", function, dim, instance)
        self.budget, self.used, self.hits = budget, 0, np.full(len(TARGETS), np.inf)
        self.bounds, self._reached = [(-5.0, 5.0)] * dim, 0

    @property
    def is_over(self) -> bool:
        return self.used >= self.budget or self._reached == len(TARGETS)

    def __call__(self, points: Any) -> np.ndarray:
        values = np.atleast_1d(self.problem(np.ascontiguousarray(points, float)))
        errors = values[: max(self.budget - self.used, 0)] - self.problem.best_value()
        while self._reached < len(TARGETS) and (below := errors <= TARGETS[self._reached]).any():
            self.hits[self._reached] = self.used + below.argmax() + 1
            self._reached += 1
        self.used += len(values)
        return values

    def or_stop(self, points: Any) -> np.ndarray:
        if self.is_over:
            raise Finished
        return self(points)


def with_jaxde(problems: list[Logged], algorithm: str) -> None:
    def fun(points: np.ndarray, run: int) -> np.ndarray:
        values = problems[run](points)
        return np.full(len(values), -np.inf) if problems[run].is_over else values  # ends the run

    # Their own rule, a spread of 1e-7, would stop these two short of the last targets.
    stops = {"ftol": 1e-12} if algorithm in ("lshade", "jso", "lsrtde") else {}
    jaxde.minimize(
        jaxde.host(fun, vectorized=True),
        problems[0].bounds,
        run_args=(np.arange(len(problems)),),
        algorithm=algorithm,
        max_evals=problems[0].budget,
        target=-np.inf,
        restarts=True,
        batch_size=12,
        **stops,
    )


def with_peer(problem: Logged, name: str, seed: int) -> None:
    if name == "scipy":
        from scipy.optimize import differential_evolution

        # Its defaults, but a generation at a time: member by member it takes five times as long.
        options = {"rng": seed, "maxiter": 10**6, "vectorized": True, "updating": "deferred"}
        differential_evolution(lambda x: problem.or_stop(x.T), problem.bounds, **options)
    elif "-cma" in name:
        import cma

        rng, dim = np.random.default_rng(seed), len(problem.bounds)
        # Without `bounds` it samples outside the box too.
        options = {"verbose": -9, "seed": seed + 1} | ({"bounds": [-5, 5]} if "box" in name else {})
        start = lambda: rng.uniform(-4, 4, dim)  # noqa: E731
        evaluate = lambda points: problem.or_stop(points).tolist()  # noqa: E731
        restarts = {"restarts": 9, "bipop": name == "bipop-cma"}
        cma.fmin2(None, start, 2, options, parallel_objective=evaluate, **restarts)
    else:
        import minionpy  # it would wrap an exception, so it runs to the end of its budget

        algo = {"minion-lshade": "LSHADE", "minion-jso": "jSO", "minion-lsrtde": "LSRTDE"}[name]
        least = 100 * len(problem.bounds)  # its L-SRTDE crashes if it cannot pay for a population
        options = {
            "algo": algo,
            "maxevals": max(problem.budget - problem.used, least),
            "seed": seed,
        }
        minionpy.Minimizer(lambda x: problem(x).tolist(), problem.bounds, **options).optimize()


def measure(solver: str, dim: int, instances: list[int], budget: int) -> dict[str, Any]:
    problems = [Logged(f, dim, i, budget * dim) for f in range(1, 25) for i in instances]
    if solver in OURS:
        with_jaxde(problems, solver)
    for index, problem in enumerate(problems if solver in PEERS else []):
        with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
            while not problem.is_over:
                with_peer(problem, solver, 1000 * index + problem.used)
    hits = np.array([problem.hits for problem in problems]).reshape(24, -1)
    curve = [np.mean(hits <= n * dim) for n in np.geomspace(10, budget, 31)]
    return {
        "score": round(np.isfinite(hits).mean(), 3),
        "by function": " ".join(f"{share:.2f}" for share in np.isfinite(hits).mean(1)),
        "curve": " ".join(f"{share:.3f}" for share in curve),
    }


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.8), layout="constrained")
    for ax, budget in zip(figure.subplots(1, 2, sharey=True), BUDGETS, strict=True):
        for k, solver in enumerate((*OURS, *PEERS)):
            if f"{solver} {budget}" not in results:
                continue
            curve = np.array(results[f"{solver} {budget}"]["curve"].split(), float)
            ax.plot(
                np.geomspace(10, budget, 31),
                curve,
                label=solver,
                **jaxde.analysis.plots.line_style(k),
            )
        ax.set(xscale="log", xlabel="evaluations / D", title=f"budget {budget:,} D", ylim=(0, 1))
    figure.axes[0].set_ylabel("share of targets reached")
    lines = figure.axes[0].get_lines()
    figure.legend(handles=lines, loc="outside right upper", frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)


OURS = ("relay", "coshade", "cmaes", "lsrtde", "lshade", "jso")
PEERS = (
    "minion-lshade",
    "minion-jso",
    "minion-lsrtde",
    "bipop-cma",
    "ipop-cma",
    "ipop-cma-in-box",
    "scipy",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=[*OURS, *PEERS])
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS, choices=BUDGETS)
    options = parser.parse_args()
    path, group = HERE / "results.json", f"D = {options.dim}, instances {options.instances}"
    for solver in options.solvers:
        for budget in options.budgets:
            found = measure(solver, options.dim, options.instances, budget)
            print(group, solver, budget, found["score"], found["by function"], flush=True)
            results = json.loads(path.read_text()) if path.exists() else {}
            results.setdefault(group, {})[f"{solver} {budget}"] = found
            path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    plot(results[group], HERE / f"d{options.dim}.png")
