"""`fit` beside a Python loop of SciPy's `curve_fit`, and beside optimistix under `vmap`.

python experiments/fits/run.py [speed] [scaling] [errors] [hard]

Times are warm and on one core, and the contestants take turns. `curve_fit` and optimistix get a
good start and no bounds, which is their quickest way. Each part rewrites its own entry in
results.json.
"""

import argparse
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import curves
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from curves import Curves
from scipy import stats
from scipy.optimize import curve_fit

import jaxde

EASY = {"bootstrap": curves.bootstrap, "decay": curves.decay, "peak": curves.peak}
RUNS, ROUNDS = 10_000, 3
TIGHT = {"method": "trf", "jac": "cs", "xtol": 1e-15, "ftol": None, "gtol": None, "max_nfev": 99}
Figures = dict[str, Any]


def looped(data: Curves, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points and their standard errors."""

    def model(x: np.ndarray, *p: float) -> np.ndarray:
        return data.model(p, x, np)

    fits = [curve_fit(model, data.x_of(k), y, data.start, **options) for k, y in enumerate(data.y)]
    return np.array([x for x, _ in fits]), np.sqrt([np.diag(each) for _, each in fits])


def with_optimistix(data: Curves) -> Callable[[], np.ndarray]:
    solver = optimistix.LevenbergMarquardt(rtol=1.5e-8, atol=1.5e-8)  # as `curve_fit` has

    def one(x: jax.Array, y: jax.Array) -> jax.Array:
        start = jnp.asarray(data.start)
        return optimistix.least_squares(
            lambda p, _: data.model(p, x) - y, solver, start, throw=False
        ).value

    # All lanes wait for the slowest, so it is quickest in small batches.
    every = jax.jit(lambda x, y: jax.lax.map(lambda pair: one(*pair), (x, y), batch_size=25))
    return lambda: np.asarray(every(np.broadcast_to(data.x, data.y.shape), data.y))


def with_jaxde(data: Curves, **options: Any) -> jaxde.Result:
    return jaxde.fit(data.model, data.bounds, **data.data, **options)


def timed(calls: dict[str, Callable[[], Any]]) -> tuple[dict[str, Any], dict[str, float]]:
    """What each call gives, and its least time."""
    found, seconds = {}, dict.fromkeys(calls, np.inf)
    for name in [*calls] * ROUNDS:
        started = time.perf_counter()
        found[name] = calls[name]()
        seconds[name] = min(seconds[name], time.perf_counter() - started)
    return found, seconds


def speed() -> Figures:
    def of(data: Curves) -> Figures:
        found, seconds = timed(
            {
                "curve_fit": lambda: looped(data)[0],
                "box": lambda: with_jaxde(data).x,
                "local": lambda: with_jaxde(data, algorithm="local", x0=data.start).x,
                "optimistix": with_optimistix(data),
            }
        )
        squares = {name: data.squares(x) for name, x in found.items()}
        least = np.nanmin(list(squares.values()), 0)
        return {
            name: {
                "microseconds": round(1e6 * seconds[name] / RUNS),
                "over the loop": round(seconds[name] / seconds["curve_fit"], 2),
                "right": int(np.sum(squares[name] <= least * (1 + 1e-6))),
            }
            for name in found
        }

    return {name: of(make(RUNS)) for name, make in EASY.items()}


def scaling() -> Figures:
    """Seconds for a decay, by the number of fits and of observations."""
    sizes = [(runs, 40) for runs in (1000, 10_000, 100_000)]
    sizes += [(4, points) for points in (10**4, 10**5, 10**6)]
    sets = {f"{runs} x {points}": curves.decay(runs, points=points) for runs, points in sizes}
    seconds = timed({name: lambda data=data: with_jaxde(data) for name, data in sets.items()})[1]
    return {name: round(each, 3) for name, each in seconds.items()}


def errors() -> Figures:
    """How often 95% intervals hold the truth, and the digits of x beside a tight `curve_fit`."""

    def of(data: Curves) -> Figures:
        result, (x, stderr) = with_jaxde(data), looped(data)
        tight = looped(data, bounds=np.transpose(data.bounds), **TIGHT)[0]
        width = stats.t.ppf(0.975, result.dof)[:, None]
        ours = abs(result.x - data.truth) <= width * result.stderr
        theirs = abs(x - data.truth) <= width * stderr
        # A variable that happens to be near 0 is measured against its error.
        digits = -np.log10((abs(result.x - tight) / np.maximum(abs(tight), stderr)).max(1))
        return {
            "covered": {"fit": ours.mean().round(4), "curve_fit": theirs.mean().round(4)},
            "digits": {"least": digits.min().round(1), "median": np.median(digits).round(1)},
            "share with seven digits": np.mean(digits >= 7),
        }

    return {name: of(make(RUNS, seed=1)) for name, make in EASY.items()}


def hard() -> Figures:
    """A run is right if it is no worse than the minimum next to the truth."""

    def of(data: Curves) -> Figures:
        def squares(p: jax.Array, y: jax.Array) -> jax.Array:
            return jnp.sum((data.model(p, data.x) - y) ** 2)

        near = with_jaxde(data, algorithm="local", run_x0=data.truth).fun
        results = {
            "fit": with_jaxde(data),
            "relay": jaxde.minimize(squares, data.bounds, run_args=(data.y,), algorithm="relay"),
        }
        return {
            name: {"right": int(np.sum(r.fun <= near * (1 + 1e-6))), "nfev": round(r.nfev.mean())}
            for name, r in results.items()
        }

    return {"sine": of(curves.sine(1000, 1)), "three peaks": of(curves.three_peaks(1000, 1))}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (speed, scaling, errors, hard)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    path = Path(__file__).with_name("results.json")
    for name in parser.parse_args().parts:
        figures = parts[name]()
        print(name, json.dumps(figures), flush=True)
        results = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(results | {name: figures}, indent=1) + "\n")
