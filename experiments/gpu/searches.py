"""`debr18` on the default device, beside evosax's classic DE there and `debr18` on the cores.

All make the same number of evaluations of Rastrigin's function at D = 10, in float64.
"""

import functools

import contestants
import jax
import numpy as np
import rows
from timing import Series, is_installed

import jaxde

DIM, GENERATIONS = 10, 50
SIZES, SMALL_SIZES = (100, 10_000, 1_000_000), (10,)


def debr18(series: Series, case: str, runs: int, generations: int = GENERATIONS) -> rows.Row:
    call = functools.partial(
        jaxde.minimize,
        contestants.typed("rastrigin"),
        contestants.box("rastrigin", DIM),
        algorithm="debr18",
        runs=runs,
        ftol=0,
        max_evals=generations * contestants.size(DIM),
        devices=series.device,
        progress=False,
    )
    return series.measure(case, runs, call, lambda result: {"digest": result.digest[:16]})


def evosax(series: Series, case: str, runs: int) -> None:
    one_run = contestants.evosax_run("rastrigin", DIM, GENERATIONS)
    all_runs = jax.jit(lambda key: jax.vmap(one_run)(jax.random.split(key, runs))[0])
    with jax.enable_x64(True):
        series.measure(case, runs, lambda: np.asarray(all_runs(jax.random.key(0))), lambda _: {})


def main() -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    ours, cores = Series("jaxde", device), Series("jaxde, on the cores", cpu)
    peer = Series("evosax", device) if is_installed("evosax", "debr18's peer") else None
    for runs in SMALL_SIZES if rows.is_small() else SIZES:
        case, digests = f"{runs:,} runs", set()
        if ours.has_time_for(case, runs):
            digests.add(debr18(ours, case, runs).get("digest"))
        if peer and peer.has_time_for(case, runs):
            evosax(peer, case, runs)
        if cores.has_time_for(case, runs):
            digests.add(debr18(cores, case, runs).get("digest"))
        if len(digests - {None}) > 1:
            rows.write(case=case, fault="the device and the cores give other bits")


if __name__ == "__main__":
    main()
