"""The default with restarts on CEC 2022, beside minionpy's L-SRTDE and ARRDE.

python experiments/default/cec2022.py [--dim 10] [--runs 8] [--max-evals N] [SOLVER ...]

Errors below 1e-8 count as 0. A win or a loss is a Mann-Whitney test at the 5% level. The errors are
merged into cec2022.json. The default was developed on this suite.
"""

import argparse
import itertools
import json
from pathlib import Path

import minionpy
import numpy as np
from scipy import stats

import jaxde

OURS = ("relay",)
PEERS = ("LSRTDE", "ARRDE")
BUDGETS = {10: 200_000, 20: 1_000_000}  # the competition's


def errors(solver: str, number: int, dim: int, runs: int, budget: int) -> list[float]:
    suite = minionpy.CEC2022Functions(function_number=number, dimension=dim)
    lowest, box = suite.get_f_opt(), [(-100, 100)] * dim
    if solver in PEERS:
        options = {"algo": solver, "maxevals": budget, "options": {"x_tol": 0}}  # no early stop
        found = [
            minionpy.Minimizer(suite, box, seed=k, **options).optimize().fun for k in range(runs)
        ]
    else:
        fun = jaxde.host(lambda x: suite(x.tolist()), vectorized=True)
        rules = {"max_evals": budget, "target": lowest + 1e-8, "restarts": True}
        found = jaxde.minimize(fun, box, algorithm=solver, runs=runs, **rules).fun
    return [float(f"{error:.5g}") * (error > 1e-8) for error in np.subtract(found, lowest).tolist()]


def score(ours: list[list[float]], theirs: list[list[float]]) -> str:
    signs = ""
    for a, b in zip(ours, theirs, strict=True):
        test = stats.mannwhitneyu(a, b)
        signs += "=" if not test.pvalue < 0.05 else "+-"[int(test.statistic > len(a) * len(b) / 2)]
    return f"{signs}  wins/ties/losses " + "/".join(str(signs.count(sign)) for sign in "+=-")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=[*OURS, *PEERS])
    parser.add_argument("--dim", type=int, default=10, choices=BUDGETS)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--max-evals", type=int)
    options = parser.parse_args()
    budget, path = options.max_evals or BUDGETS[options.dim], Path(__file__).with_suffix(".json")
    group = f"D = {options.dim}, {budget} evaluations"
    for solver in options.solvers:
        found = [errors(solver, k, options.dim, options.runs, budget) for k in range(1, 13)]
        results = json.loads(path.read_text()) if path.exists() else {}
        results.setdefault(group, {})[solver] = [" ".join(f"{e:g}" for e in row) for row in found]
        path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    table = {k: [list(map(float, row.split())) for row in v] for k, v in results[group].items()}
    for ours, peer in itertools.product(OURS, PEERS):
        if {ours, peer} <= set(table):
            print(f"{group}: {ours} against {peer}", score(table[ours], table[peer]))
