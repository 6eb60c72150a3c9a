"""The default on 2,000 maximum-likelihood fits, beside `relay` of an earlier tree.

python experiments/default/likelihoods.py [FOLDER_OF_THAT_TREE]

Times are warm and on one core, the least of three. Each contestant has a process of its own. A run
is right if no contestant has found a lower value for its data.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxde

RUNS, SIZE = 2000, 50
Problem = tuple[Callable[..., jax.Array], list[tuple[float, float]], tuple[np.ndarray, ...]]


def student(rng: np.random.Generator) -> Problem:
    def loss(p: jax.Array, sample: jax.Array) -> jax.Array:
        return -stats.t.logpdf(sample, p[2], p[0], p[1]).sum()

    return loss, [(-10, 10), (0.05, 10), (1, 30)], (1 + 2 * rng.standard_t(3, (RUNS, SIZE)),)


def poisson(rng: np.random.Generator) -> Problem:
    columns = np.c_[np.ones(SIZE), rng.normal(size=(SIZE, 3))]

    def loss(p: jax.Array, counts: jax.Array) -> jax.Array:
        return -stats.poisson.logpmf(counts, jnp.exp(columns @ p)).sum()

    counts = rng.poisson(np.exp(columns @ [1, 0.5, -0.3, 0.2]), (RUNS, SIZE))
    return loss, [(-3, 3)] * 4, (counts.astype(float),)


def tutorial(rng: np.random.Generator) -> Problem:
    dose = np.repeat([0.1, 0.2, 0.5, 1, 1.5, 2, 3, 5, 8, 15], 3)
    response = 10 / (1 + (1.8 / dose) ** 2) + rng.normal(0, 0.5, 30)

    def loss(p: jax.Array, dose: jax.Array, response: jax.Array) -> jax.Array:
        return jnp.sum((p[0] / (1 + (p[1] / dose) ** p[2]) - response) ** 2)

    picks = rng.integers(30, size=(RUNS, 30))
    return loss, [(0, 30), (0.01, 20), (0.2, 6)], (dose[picks], response[picks])


PROBLEMS = {make.__name__: make for make in (student, poisson, tutorial)}


def measure(name: str, algorithm: str) -> dict[str, Any]:
    (loss, box, data), seconds = PROBLEMS[name](np.random.default_rng(0)), []
    for _ in range(4):
        started = time.perf_counter()
        result = jaxde.minimize(loss, box, run_args=data, algorithm=algorithm, progress=False)
        seconds.append(time.perf_counter() - started)
    return {"seconds": min(seconds[1:]), "fun": result.fun.tolist(), "nfev": result.nfev.mean()}


def in_a_process(tree: Path, name: str, algorithm: str) -> dict[str, Any]:
    command = [sys.executable, __file__, "--measure", name, algorithm]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)}))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--measure"]:
        sys.exit(print(json.dumps(measure(*sys.argv[2:]))))
    here = Path(__file__).parents[2]
    contestants = {"earlier relay": (Path(sys.argv[1]), "relay")} if sys.argv[1:] else {}
    contestants |= {"relay": (here, "relay")}
    print("problem, contestant: microseconds a fit (over the first's), runs right, mean nfev")
    for name in PROBLEMS:
        found = {who: in_a_process(tree, name, a) for who, (tree, a) in contestants.items()}
        least, first = (
            np.min([each["fun"] for each in found.values()], 0),
            next(iter(found.values())),
        )
        for who, each in found.items():
            seconds, right = each["seconds"], np.sum(each["fun"] <= least + 1e-8 * abs(least))
            speed = f"{1e6 * seconds / RUNS:.0f} ({seconds / first['seconds']:.2f})"
            print(f"{name}, {who}: {speed}, {right}, {each['nfev']:.0f}", flush=True)
