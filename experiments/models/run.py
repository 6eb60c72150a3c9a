"""What the portable rewrite costs on real models, and whether they find SciPy's answer.

Each timing is made in a new process on one core: 8 runs of `coshade`, in one batch and
with a fixed budget. The answer is that of one run with no options, beside SciPy's DE.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from models import MODELS

import jaxde

FIXED = {"algorithm": "coshade", "runs": 8, "batch_size": 8, "max_evals": 1000, "ftol": 0}


def timings(name: str, portable: bool) -> dict[str, float]:
    """Seconds for the first call, and for each evaluation in the best of the later ones."""
    model = MODELS[name](np.random.default_rng(0))
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds[1:]) < 1.5:
        started = time.perf_counter()
        result = jaxde.minimize(
            model.fun, model.bounds, args=model.args, portable=portable, **FIXED
        )
        seconds.append(time.perf_counter() - started)
    return {"first": seconds[0], "warm": min(seconds[1:]) / result.nfev.sum()}


def in_a_new_process(name: str, portable: bool) -> dict[str, float]:
    command = [sys.executable, __file__, name, "--time", str(portable)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def answers(name: str) -> dict[str, object]:
    model = MODELS[name](np.random.default_rng(0))
    ours = jaxde.minimize(model.fun, model.bounds, args=model.args)
    fun = jax.jit(lambda x: model.fun(x, *model.args))
    theirs = scipy.optimize.differential_evolution(
        lambda x: float(fun(x)), model.bounds, strategy="rand1bin", tol=1e-6, rng=0
    )
    return {
        "portable": ours.portable,
        "fun": f"{ours.fun:.9g}",
        "SciPy's fun": f"{theirs.fun:.9g}",
        "agrees": abs(ours.fun - theirs.fun) <= 1e-5 * abs(theirs.fun) + 1e-9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--no-answers", action="store_true", help="only time the models")
    parser.add_argument("--time", choices=["True", "False"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.time and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    jax.config.update("jax_enable_x64", True)
    if options.time:
        print(json.dumps(timings(options.models[0], options.time == "True")))
        return
    rows = []
    for name in options.models:
        ours, plain = (in_a_new_process(name, portable) for portable in (True, False))
        row = {
            "model": name,
            "µs per evaluation": f"{ours['warm'] * 1e6:.1f}",
            "over portable=False": f"{ours['warm'] / plain['warm']:.2f}",
            "first call in s": f"{ours['first']:.1f}",
            "first call over portable=False": f"{ours['first'] / plain['first']:.2f}",
        }
        rows.append(row if options.no_answers else row | answers(name))
        print(*rows[-1].values(), flush=True)
    if options.models == list(MODELS) and not options.no_answers:
        with (
            Path(__file__).with_name("results.csv").open("w", encoding="utf-8", newline="") as file
        ):
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    main()
