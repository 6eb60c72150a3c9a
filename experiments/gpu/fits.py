"""Fits of a decay with 40 points, beside optimistix under `vmap`.

Every call begins with its data on the host, and ends with its answers there. `local` and
optimistix get the same good start. jaxde also computes the standard errors, and optimistix does
not. A fit is `right` if it is at least as good as the truth that its data were made from.
"""

import functools
from collections.abc import Callable
from typing import Any

import curves
import jax
import numpy as np
import rows
from timing import Series, is_installed

import jaxde

SIZES, SMALL_SIZES = (10_000, 1_000_000, 10_000_000), (20,)
DISTINCT = 10_000  # data sets, which larger jobs repeat: simulating more would use up the time
PEER_LANES = 250_000  # the most in one call of optimistix, which has no way to bound its memory
TOLERANCE = {"float32": 1e-4, "float64": 1e-8}  # of optimistix: near the root of the precision
DECAY = curves.decay(DISTINCT)


def data_sets(runs: int, dtype: str) -> np.ndarray:
    return np.resize(DECAY.y.astype(dtype), (runs, len(DECAY.x)))


def share_right(x: np.ndarray) -> rows.Row:
    x = x[:DISTINCT].astype(float)
    some = DECAY._replace(y=DECAY.y[: len(x)])
    return {"right": float(np.mean(some.squares(x) <= some.squares(DECAY.truth[: len(x)])))}


def ours(series: Series, case: str, y: np.ndarray, is_local: bool) -> rows.Row:
    def facts(result: jaxde.Result) -> rows.Row:
        return share_right(result.x) | {"digest": result.digest[:16]}

    options: Any = {"algorithm": "local", "x0": DECAY.start} if is_local else {}
    options |= {"run_ydata": y, "dtype": y.dtype, "devices": series.device, "progress": False}
    call = functools.partial(jaxde.fit, DECAY.model, DECAY.bounds, DECAY.x, **options)
    return series.measure(case, len(y), call, facts)


@functools.cache
def optimistix_fits(dtype: str, solver: str) -> Callable[[np.ndarray], jax.Array]:
    import lineax
    import optimistix

    linear = lineax.QR() if solver == "QR" else lineax.Normal(lineax.Cholesky())
    method = optimistix.LevenbergMarquardt(TOLERANCE[dtype], TOLERANCE[dtype], linear_solver=linear)
    t, start = DECAY.x.astype(dtype), DECAY.start.astype(dtype)

    def one_fit(y: jax.Array) -> jax.Array:
        misfit = lambda p, y: DECAY.model(p, t) - y  # noqa: E731
        return optimistix.least_squares(misfit, method, start, y, max_steps=64, throw=False).value

    return jax.jit(jax.vmap(one_fit))


def peer(series: Series, case: str, y: np.ndarray, solver: str) -> rows.Row:
    fits, parts = optimistix_fits(y.dtype.name, solver), -(-len(y) // PEER_LANES)

    def call() -> np.ndarray:
        return np.concatenate([fits(part) for part in np.array_split(y, parts)])

    with jax.enable_x64(y.dtype == np.float64):
        return series.measure(case, len(y), call, share_right)


def main() -> None:
    device = jax.devices()[0]
    contestants = {"local": functools.partial(ours, is_local=True)}
    if is_installed("optimistix", "the fits' peer"):
        for solver in ("QR", "Cholesky"):
            contestants[f"optimistix, {solver}"] = functools.partial(peer, solver=solver)
    contestants["from the box"] = functools.partial(ours, is_local=False)
    series = {(who, dtype): Series(who, device) for who in contestants for dtype in TOLERANCE}
    for runs in SMALL_SIZES if rows.is_small() else SIZES:
        data = functools.cache(functools.partial(data_sets, runs))
        seconds = {}
        for (who, dtype), each in series.items():
            if each.has_time_for(case := f"{runs:,} fits, {dtype}", runs):
                seconds[who, dtype] = contestants[who](each, case, data(dtype)).get("warm_s")
        # The peer goes on with the quicker of its solvers.
        for dtype in TOLERANCE:
            solvers = [key for key in series if "optimistix" in key[0] and key[1] == dtype]
            if len(solvers) > 1:
                del series[max(solvers, key=lambda key: seconds.get(key) or np.inf)]


if __name__ == "__main__":
    main()
