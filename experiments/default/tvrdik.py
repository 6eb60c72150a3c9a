"""The default's reliability on Tvrdík's 24 tasks, with the functions as his text gives them.

python experiments/default/tvrdik.py > experiments/default/tvrdik.txt
"""

import tempfile

import numpy as np

import jaxde
from jaxde.papers import tvrdik2007

RUNS = 20

tasks = [(name, dim) for dim in tvrdik2007.DIMS for name in tvrdik2007.FUNCTIONS]
problems = [tvrdik2007.problem(*task, tables=False) for task in tasks]
print(f"task, then of {RUNS} runs: solved, wrong with success, and the mean nfev")
name = "relay"
with tempfile.TemporaryDirectory() as folder:
    cells = jaxde.study.run(jaxde.study.design(name, problems, runs=RUNS), folder).cells
rows = [(c.solved.sum(), np.sum(c.result.success & ~c.solved), c.result.nfev.mean()) for c in cells]
for cell, row in zip(cells, rows, strict=True):
    print(name, *cell.task, *(f"{count:.0f}" for count in row), flush=True)
solved, wrong, nfev = np.mean(rows, 0) / [RUNS, RUNS, 1]
print(f"{name}: solved {solved:.1%}, wrong with success {wrong:.1%}, mean nfev {nfev:,.0f}.")
