"""Tvrdík's open question: which of DEBR18's settings win, and does a subset beat all 18?

python experiments/settings/run.py

Subsets are a mask with a run axis, so a hundred share one `vmap`. They are chosen on three
functions at D = 5, and judged with another seed on the other tasks at D = 5 and 10.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxde
from jaxde.papers import tvrdik2007

CHOOSING = [(name, 5) for name in ("griewank", "rosenbrock", "schwefel")]
JUDGING = [(n, d) for d in (5, 10) for n in tvrdik2007.FUNCTIONS if (n, d) not in CHOOSING]
NAMES = [f"{s.mutation} F={s.F:g} CR={s.CR:g}" for s in jaxde.algorithms.debr18().settings]


def search(task: tuple[str, int], **options: Any) -> tuple[jaxde.Result, np.ndarray]:
    problem = tvrdik2007.problem(*task, tables=False)
    result = jaxde.minimize(problem.fun, problem.bounds, **options)
    return result, jaxde.analysis.digits(result.fun, problem.f_min) > 4


def winners() -> Iterator[str]:
    yield "The three settings with the most successes, by third of a run (D = 10, 100 runs)"
    record = jaxde.recorders.successes(every=5)
    for name in tvrdik2007.FUNCTIONS:
        result, _ = search((name, 10), algorithm="debr18", runs=100, record=record)
        thirds = sum(
            np.array([part.sum(0) for part in np.array_split(counts[: nit // 5 + 2], 3)])
            for counts, nit in zip(result.record["successes"], result.nit, strict=True)
        )
        for when, counts in zip(("early", "middle", "late"), thirds, strict=True):
            top = (f"{NAMES[h]} {counts[h] / counts.sum():.0%}" for h in np.argsort(-counts)[:3])
            yield f"  {name:<11}{when:<7}{'; '.join(top)}"


def costs(masks: np.ndarray, tasks: Any, runs: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Expected running time and reliability, by task and subset."""
    algorithm = jaxde.algorithms.debr18(enabled=np.repeat(masks, runs, 0))
    found = [search(task, algorithm=algorithm, seed=seed) for task in tasks]
    nfev = np.reshape([result.nfev for result, _ in found], (len(tasks), -1, runs))
    solved = np.reshape([hits for _, hits in found], nfev.shape)
    return nfev.sum(2) / np.maximum(solved.sum(2), 0.5), solved.mean(2)


def best_subset() -> np.ndarray:
    """By the cross-entropy method, and a final among the last round's best."""
    rng, chance = np.random.default_rng(0), np.full(18, 0.4)
    for seed in range(5):
        masks = rng.random((100, 18)) < chance
        masks[~masks.any(1)] = True
        elite = masks[np.argsort(np.log(costs(masks, CHOOSING, 8, seed)[0]).mean(0))[:15]]
        chance = 0.3 * chance + 0.7 * elite.mean(0)
    return elite[np.log(costs(elite, CHOOSING, 60, 5)[0]).mean(0).argmin()]


def verdict() -> Iterator[str]:
    subset = best_subset()
    yield f"The best subset: {'; '.join(np.array(NAMES)[subset])}"
    yield "Expected evaluations (reliability) on the other tasks, 200 runs: subset, DEBR18, DER9"
    time, reliability = costs(
        np.array([subset, np.ones(18, bool), np.arange(18) < 9]), JUDGING, 200, 100
    )
    rows = [*zip(JUDGING, time, reliability, strict=True)]
    rows.append((("mean", ""), np.exp(np.log(time).mean(0)), reliability.mean(0)))
    for (name, dim), times, shares in rows:
        cells = (f"{t:>9,.0f} ({share:>4.0%})" for t, share in zip(times, shares, strict=True))
        yield f"  {name:<11}{dim:>3}{''.join(cells)}"


if __name__ == "__main__":
    text = "\n".join([*winners(), "", *verdict(), ""])
    Path(__file__).with_name("results.txt").write_text(text, "utf-8")
    print(text)
