"""The default on objectives with gradients and no options: a cluster of atoms, and many fits.

python experiments/default/smooth.py > experiments/default/smooth.txt
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

LOWEST_ENERGY = -44.326801  # of 13 atoms (Wales and Doye 1997)
TIMES = np.linspace(0, 4, 32)
CURVES = {
    "decay": (lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2], [(0, 10), (0, 5), (-5, 5)]),
    "damped wave": (
        lambda p: p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES),
        [(0, 10), (0, 2), (0, 12)],
    ),
}


def energy(x: jax.Array) -> jax.Array:
    atoms, (i, j) = x.reshape(-1, 3), np.triu_indices(len(x) // 3, 1)
    inverse = 1 / jnp.sum((atoms[i] - atoms[j]) ** 2, 1) ** 3
    return 4 * jnp.sum(inverse**2 - inverse)


def cluster(runs: int = 20) -> str:
    result = jaxde.minimize(energy, [(-2, 2)] * 39, runs=runs, max_evals=200_000)
    found = np.count_nonzero(result.fun < LOWEST_ENERGY + 1e-5)
    return (
        f"13 atoms: {found} of {runs} runs find the minimum. Mean nfev {result.nfev.mean():,.0f}."
    )


def fits(name: str, runs: int = 2000) -> str:
    (curve, box), rng = CURVES[name], np.random.default_rng(0)
    low, high = np.transpose(box)
    truth = low + (high - low) * rng.uniform(0.1, 0.8, (runs, 3))
    data = np.asarray(jax.vmap(curve)(truth)) + rng.normal(0, 0.05, (runs, len(TIMES)))

    def squares(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((curve(p) - y) ** 2)

    results, seconds = {}, {"relay": np.inf, "coshade": np.inf}
    for algorithm in [*seconds] * 3:
        started = time.perf_counter()
        results[algorithm] = jaxde.minimize(squares, box, run_args=(data,), algorithm=algorithm)
        seconds[algorithm] = min(seconds[algorithm], time.perf_counter() - started)
    best = np.min([jax.vmap(squares)(truth, data), *(r.fun for r in results.values())], 0)
    return "\n".join(
        f"{runs:,} fits of a {name}, {algorithm}: {np.mean(r.fun <= best * (1 + 1e-6)):.2%} right, "
        f"mean nfev {r.nfev.mean():,.0f}, warm time {seconds[algorithm]:.2f} s."
        for algorithm, r in results.items()
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(cluster(), *map(fits, CURVES), sep="\n")
