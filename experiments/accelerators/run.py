"""Compiles searches for an A100, checks how their PTX rounds, and counts their kernels and bytes.

usage: python experiments/accelerators/run.py [ALGORITHM ...]
It needs the extra `accelerators`, and no GPU. Without arguments it renews results.txt. It exits
with 1 if a portable search has a fault, or if the unportable one that tests the reader has none.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import rounding
import traffic
from chip import compile_for_a100

import jaxde
from jaxde.algorithms.registry import CONSTRUCTORS
from jaxde.study.document import aligned

RUNS, DIM = 4096, 10
ALIASES = ("auto", "relay2", "jde", "competitive", "de")  # others in the list have the same code
NAMES = [name for name in CONSTRUCTORS if name not in ALIASES]
IN_STAGES = ("relay", "local")  # they have no one generation to count: see stages.py
COLUMNS = ["search", "dtype", "kernels", "bytes", "rounded alone", "corrected", "faults"]


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def model(x):
    """Divisions by constants, a root, and the other kinds of elementary function."""
    ripple = jnp.mean(jnp.tan(x / 7) * jnp.exp(-x / 3)) + jnp.arctan(x[0]) + jnp.tanh(x[1])
    return jnp.log1p(jnp.linalg.norm(x - 0.3)) + ripple + (1 + x @ x) ** 0.3 / 11


def cases(names):
    for name in names:
        yield name, rastrigin, 1, {"algorithm": name}
    yield "debr18, a model, two chips", model, 2, {"algorithm": "debr18"}
    yield "debr18, a model, polish", model, 1, {"algorithm": "debr18", "polish": True}
    yield "debr18, a model, portable=False", model, 1, {"algorithm": "debr18", "portable": False}


def measure(fun, chips, options):
    def run(key):
        result = jaxde.solve(fun, [(-5.12, 5.12)] * DIM, key, **options)
        return result.x, result.fun, result.nfev

    compiled = compile_for_a100(jax.vmap(run), np.zeros((RUNS, 2), np.uint32), chips=chips)
    findings = rounding.examine(compiled.ptx)
    if count := rounding.shared_divisors(compiled.hlo):
        findings.faults["reciprocal"] = count
    if options["algorithm"] in IN_STAGES:
        return None, None, findings
    kernels, moved = traffic.of_a_generation(compiled.hlo)
    evaluations = RUNS // chips * jaxde.algorithms.get(options["algorithm"]).trial_rows(DIM)
    return kernels, moved / evaluations, findings


def main(names):
    jax.config.update("jax_platforms", "cpu")
    rows, is_right = [COLUMNS], True
    for label, fun, chips, options in cases(names or NAMES):
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                kernels, moved, (rounded, guesses, faults) = measure(fun, chips, options)
            is_right &= rounded > 0 and bool(faults) != options.get("portable", True)
            named = ", ".join(f"{count} {name}" for name, count in faults.most_common()) or "none"
            counts = ("" if n is None else f"{n:,.0f}" for n in (kernels, moved, rounded, guesses))
            rows.append([label, dtype, *counts, named])
            print(*rows[-1], sep=" | ", flush=True)
    if not names:
        title = (
            f"Compiled for an A100 by JAX {jax.__version__}: {RUNS:,} runs at D = {DIM}. Not run."
        )
        units = "Kernels are per generation, and bytes per evaluation."
        Path(__file__).with_name("results.txt").write_text(f"{title}\n{units}\n\n{aligned(rows)}\n")
    return 0 if is_right else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
