"""Other readings of Montgomery (2009). Each choice is made on half of his instances.

python experiments/papers/readings.py > experiments/papers/readings.txt
"""

import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.analysis import MOVE_CLASSES
from jaxde.papers.montgomery2009 import GENERATIONS, POPULATION, RUNS, THRESHOLD
from jaxde.papers.montgomery_claims import TABLE_III
from jaxde.recorders.built_in import move_lengths
from jaxde.study.document import aligned

HALVES = list(GENERATIONS)[::2], list(GENERATIONS)[1::2]  # to choose on, and to judge on
MARGINS = {"0.1 diagonals": 0.1, "a tenth of the threshold": 0.1 * THRESHOLD}
SPECIAL = "modified_foxholes", 10  # about 18% lie near the threshold there, elsewhere under 6%


def near_the_threshold(generation: jaxde.recorders.Generation) -> jnp.ndarray:
    move, vector = move_lengths(generation)
    fake_large = generation.tried & (move > THRESHOLD) & (vector <= THRESHOLD)
    apart = jnp.maximum(move - THRESHOLD, THRESHOLD - vector)
    return jnp.stack([(fake_large & (apart <= m)).sum() for m in (np.inf, *MARGINS.values())])


def order(means: np.ndarray) -> tuple[str, ...]:
    return tuple(MOVE_CLASSES[1 + k] for k in np.argsort(-np.nan_to_num(means[1:], nan=-np.inf)))


def measure(task: tuple[str, int], repair: str) -> tuple[dict[str, bool], dict[str, float]]:
    """Whether each way to average gives Table III's order, and the share within each margin."""
    problem, generations = jaxde.problems.get(*task), GENERATIONS[task]
    near = jaxde.Recorder("near", near_the_threshold, "sum", every=generations)
    record = jaxde.minimize(
        problem.fun,
        problem.bounds,
        algorithm=jaxde.algorithms.de(
            "rand/1", 0.8, 0.9, population=POPULATION, repair=repair, ties=True
        ),
        runs=RUNS,
        max_evals=POPULATION * (generations + 1),
        ftol=0,
        record=["improvement", near],
    ).record
    gain, count = np.moveaxis(record["improvement"], -1, 0)
    with np.errstate(invalid="ignore"):
        each = np.nan_to_num(gain / count)
        means = {
            "pooled": gain.sum((0, 1)) / count.sum((0, 1)),
            "by generation": each.sum((0, 1)) / (count > 0).sum((0, 1)),
        }
    everything, *within = record["near"].sum((0, 1))
    shares = {name: 100 * n / everything for name, n in zip(MARGINS, within, strict=True)}
    return {name: order(found) == TABLE_III[task] for name, found in means.items()}, shares


def table(title: str, agreeing: dict[tuple[str, str], set[tuple[str, int]]]) -> None:
    counts = {key: [len(tasks & set(half)) for half in HALVES] for key, tasks in agreeing.items()}
    chosen = max(counts, key=lambda key: counts[key][0])  # the first among equals
    rows = [[*key, *both, "chosen" * (key == chosen)] for key, both in counts.items()]
    print(title, aligned([["strays", "reading", "to choose", "to judge", ""], *rows]), "", sep="\n")


if __name__ == "__main__":
    orders: dict[tuple[str, str], set[tuple[str, int]]] = {}
    margins: dict[tuple[str, str], set[tuple[str, int]]] = {}
    for repair in ("clip", "redraw", "mirror"):
        for task in GENERATIONS:
            agrees, shares = measure(task, repair)
            for name, same in agrees.items():
                orders.setdefault((repair, name), set()).update([task] * same)
            for name, share in shares.items():
                fits = 13 <= share <= 23 if task == SPECIAL else share < 6
                margins.setdefault((repair, name), set()).update([task] * bool(fits))
    table("Table III: of six instances, those with the published order.", orders)
    table("Section III-D: of six instances, those with the published share.", margins)
