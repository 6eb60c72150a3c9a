"""What a gradient through `solve` costs, and what the polish saves.

python experiments/gradients/run.py
"""

import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def cost() -> Iterator[str]:
    yield "Time of a gradient over that of the search alone: 100 shifted problems under jit(vmap)"
    for name, dim in (("rosenbrock", 2), ("rosenbrock", 10), ("rastrigin", 10)):
        problem = jaxde.problems.get(name, dim)

        def loss(shift: jax.Array, problem: jaxde.problems.Problem = problem) -> jax.Array:
            key = jaxde.run_key(0, 0)
            result = jaxde.solve(
                lambda x, s: problem.fun(x - s), problem.bounds, key, args=(shift,)
            )
            return result.fun + jnp.sum(result.x**2)

        shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (100, dim))
        seconds = {jax.jit(jax.vmap(f)): [] for f in (loss, jax.grad(loss))}
        for _ in range(4):
            for function, times in seconds.items():
                start = time.perf_counter()
                function(shifts).block_until_ready()
                times.append(time.perf_counter() - start)
        search, gradient = map(min, seconds.values())
        yield f"  {name} {dim}: {gradient / search:.2f}"


def savings() -> Iterator[str]:
    yield "Evaluations per run that reaches f <= 1e-10, at D = 10 over 100 runs, with restarts off"
    ways = {
        "alone": {"ftol": 0},
        "ftol=1, polish=True": {"ftol": 1, "polish": True},
        "Polish(every=20)": {"ftol": 0, "polish": jaxde.Polish(every=20)},
    }
    for name in ("rosenbrock", "sphere"):
        problem = jaxde.problems.get(name, 10)
        for algorithm in ("coshade", "debr18"):
            for way, options in ways.items():
                common = {"algorithm": algorithm, "target": 1e-10, "runs": 100, "max_evals": 50_000}
                result = jaxde.minimize(problem.fun, problem.bounds, **common, **options)
                mean = result.nfev[result.success].mean()
                yield f"  {name}, {algorithm}, {way}: {mean:,.0f} ({result.success.sum()} reach it)"


if __name__ == "__main__":
    lines = []
    with jax.enable_x64(True):
        for line in itertools.chain(cost(), savings()):
            print(line, flush=True)
            lines.append(line)
    Path(__file__).with_name("results.txt").write_text("\n".join([*lines, ""]))
