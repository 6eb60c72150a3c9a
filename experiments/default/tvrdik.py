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
with tempfile.TemporaryDirectory() as folder:
    cells = jaxde.study.run(jaxde.study.design("relay", problems, runs=RUNS), folder).cells
print(f"task, then of {RUNS} runs: solved, successes; mean nfev")
for cell in cells:
    print(
        *cell.task, cell.solved.sum(), cell.result.success.sum(), f"{cell.result.nfev.mean():.0f}"
    )
R, ne = np.mean([(cell.solved.mean(), cell.result.nfev.mean()) for cell in cells], 0)
print(f"Solved {R:.1%}, with a mean nfev of {ne:,.0f}.")
