"""The default on a cluster of 13 Lennard-Jones atoms, with gradients.

python experiments/default/cluster.py > experiments/default/cluster.txt
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

LOWEST_ENERGY = -44.326801  # of 13 atoms (Wales and Doye 1997)


def energy(x: jax.Array) -> jax.Array:
    atoms, (i, j) = x.reshape(-1, 3), np.triu_indices(len(x) // 3, 1)
    inverse = 1 / jnp.sum((atoms[i] - atoms[j]) ** 2, 1) ** 3
    return 4 * jnp.sum(inverse**2 - inverse)


def cluster(algorithm: str, runs: int = 40) -> str:
    options = {"algorithm": algorithm, "runs": runs, "max_evals": 200_000}
    result = jaxde.minimize(energy, [(-2, 2)] * 39, **options)
    found = result.fun < LOWEST_ENERGY + 1e-5
    wrong = np.sum(result.success & ~found)
    return (
        f"13 atoms, {algorithm}: {found.sum()} of {runs} runs find the minimum, and "
        f"{wrong} claim success without. Mean nfev {result.nfev.mean():,.0f}."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(cluster("relay"))
