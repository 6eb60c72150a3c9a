"""Speed and memory, as ratios within one run. Linux only, since it pins processes to cores.

python experiments/speed/run.py [--device cpu|gpu|tpu] [--isa AVX2|AVX512] [PART ...]

Searches take turns, and the best of several rounds counts.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import contestants
import jax
import jax.numpy as jnp
import numpy as np
from contestants import Search, ours, typed

import jaxde

HERE = Path(__file__).parent
CASES = [(name, dim) for name in ("rastrigin", "rosenbrock") for dim in (10, 30)]
SMALL_CASE = "rosenbrock", 2
PEERS = ("pygmo", "evosax", "mutax", "scipy")


def race(searches: dict[str, Search], rounds: int = 5) -> dict[str, Any]:
    """Nanoseconds per evaluation. The first round, which compiles, does not count."""
    seconds, evaluations = {name: [] for name in searches}, {}
    for _ in range(1 + rounds):
        for name, search in searches.items():
            began = time.perf_counter()
            evaluations[name] = search()
            seconds[name].append(time.perf_counter() - began)
    return {
        "ns": {k: round(1e9 * min(s[1:]) / evaluations[k], 1) for k, s in seconds.items()},
    }


def ratio(times: dict[str, Any], slow: str, fast: str) -> float:
    return round(times["ns"][slow] / times["ns"][fast], 2)


def peers() -> dict[str, Any]:
    found = {}
    for name, dim in (*CASES, SMALL_CASE):
        others = {peer: getattr(contestants, peer)(name, dim) for peer in PEERS}
        own = {"debr18": ours(name, dim), "coshade": ours(name, dim, algorithm="coshade")}
        times = race(own | others, rounds=3)
        # Calls of a tenth of a second are the noisiest, so the quick contestants get more rounds.
        quick = race(own | {"pygmo": others["pygmo"]}, rounds=5)
        times["ns"] |= {k: min(ns, times["ns"][k]) for k, ns in quick["ns"].items()}
        found[f"{name} {dim}"] = times | {
            "batch": {peer: s.runs for peer, s in others.items() if hasattr(s, "runs")},
            "ratio": {other: ratio(times, other, "debr18") for other in ("coshade", *PEERS)},
        }
    ratios = [found[f"{name} {dim}"]["ratio"] for name, dim in CASES]
    means = {k: round(statistics.geometric_mean(r[k] for r in ratios), 1) for k in ratios[0]}
    return found | {"geometric mean at D = 10 and 30": {"ratio": means}}


def default() -> dict[str, Any]:
    """With the same budget. A value with its gradient is one evaluation."""
    found = {}
    for name, dim in CASES:
        own = {"auto": ours(name, dim, algorithm="auto", ftol=None), "debr18": ours(name, dim)}
        times = race(own, rounds=4)
        found[f"{name} {dim}"] = times | {"ratio": ratio(times, "auto", "debr18")}
    return found


def large() -> dict[str, Any]:
    """Fits to 100,000 points, beside `jax.jit` of the same function on one point at a time."""
    t = np.linspace(0, 5, 100_000)
    y = 2 * np.exp(-0.7 * t) + 0.1 * np.cos(40 * t)
    models = {
        "decay": lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
        "damped wave": lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t),
        "parabola": lambda p, t: p[0] + p[1] * t + p[2] * t**2,
    }

    def contest(model: Any) -> dict[str, Any]:
        def misfit(p: Any, t: Any, y: Any) -> Any:
            return jnp.sum((model(p, t) - y) ** 2)

        def searched() -> int:
            options = {"args": (t, y), "algorithm": "debr18", "max_evals": 600, "ftol": 0}
            return int(jaxde.minimize(misfit, [(0, 3)] * 3, progress=False, **options).nfev)

        jitted = jax.jit(misfit)

        def one_by_one() -> int:
            with jax.enable_x64(True):
                data, points = jax.device_put((t, y)), np.random.default_rng(0).random((600, 3))
                return len([float(jitted(3 * point, *data)) for point in points])

        times = race({"jaxde": searched, "jit": one_by_one})
        return times | {"ratio": ratio(times, "jaxde", "jit")}

    return {name: contest(model) for name, model in models.items()}


def on_request() -> None:
    """Searches the case that each line of input names, and answers with the evaluations."""
    for line in sys.stdin:
        name, dim, runs = line.split()
        print(ours(name, int(dim), runs=int(runs))(), flush=True)


def cores(device: str) -> dict[str, Any]:
    """Two processes take turns. Each is pinned from its start, when XLA sizes its threads."""

    def request(process: subprocess.Popen[str], case: str) -> int:
        print(case, file=process.stdin, flush=True)
        return int(process.stdout.readline())

    found = {}
    with start("on_request", device, 1) as one, start("on_request", device, 2) as two:
        for runs, rounds in ((200, 8), (1000, 2)):  # 200 runs at D = 10 take a fifth of a second
            for name, dim in CASES:
                case = f"{name} {dim} {runs}"
                turns = {"1": partial(request, one, case), "2": partial(request, two, case)}
                found[f"{name} {dim}, {runs} runs"] = ratio(race(turns, rounds), "1", "2")
    return found


def stragglers() -> dict[str, Any]:
    """The spread of a larger factor takes longer to fall below ftol."""

    def search(factors: np.ndarray) -> Any:
        options = {"run_args": (factors,), "algorithm": "debr18", "progress": False}
        return jaxde.minimize(lambda x, k: k * jnp.sum(x**2), [(-5, 5)] * 10, **options).nfev

    found = {}
    for runs in (1000, 4000):
        even, uneven = np.ones(runs), np.where(np.arange(runs) % 20 == 19, 1e170, 1)
        times = race(
            {"even": lambda f=even: search(f).sum(), "uneven": lambda f=uneven: search(f).sum()}, 3
        )
        nfev = search(uneven)
        longer = round(nfev[uneven > 1].mean() / nfev[uneven == 1].mean(), 1)
        found[f"{runs} runs"] = {
            "times longer": longer,
            "throughput": ratio(times, "even", "uneven"),
        }
    return found


def scaling() -> dict[str, Any]:
    def many(runs: int) -> Search:
        return ours("rastrigin", 2, runs=runs, ftol=None, max_evals=None)

    runs = race({str(n): many(n) for n in (10**4, 10**5)}, rounds=2)
    began = time.perf_counter()
    evaluations = many(10**6)()
    seconds = time.perf_counter() - began
    runs["ns"]["1000000"] = 1e9 * seconds / evaluations
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    fixed = {"algorithm": jaxde.algorithms.debr18(population=40), "max_evals": 4000}
    dims = race({str(dim): ours("rastrigin", dim, **fixed) for dim in (10, 100, 1000)}, rounds=2)
    return {
        "time, 1e5 runs over 1e4": round(10 * ratio(runs, "100000", "10000"), 1),
        "time, 1e6 runs over 1e5": round(10 * ratio(runs, "1000000", "100000"), 1),
        "seconds for 1e6 runs": round(seconds),
        "peak GiB at 1e6 runs": round(peak, 2),
        "time, D = 100 over 10": ratio(dims, "100", "10"),
        "time, D = 1000 over 100": ratio(dims, "1000", "100"),
    }


def checkpoint() -> dict[str, Any]:
    def saving(dim: int, **options: Any) -> int:
        with tempfile.TemporaryDirectory() as folder:
            return ours("rastrigin", dim, checkpoint=folder, **options)()

    found = {}
    for dim, options in (
        (2, {"runs": 30_000, "ftol": None}),
        (30, {"runs": 100, "max_evals": 100_000}),
    ):
        searches = {
            "with": lambda d=dim, o=options: saving(d, **o),
            "without": ours("rastrigin", dim, **options),
        }
        found[f"{options['runs']} runs at D = {dim}"] = ratio(race(searches), "with", "without")
    return found


def watching() -> dict[str, Any]:
    """The cost of a callback, and by how many seconds a job outlasts its `max_seconds`."""
    found: dict[str, Any] = {}
    for name, dim in CASES:
        searches = {"with": ours(name, dim, callback=lambda _: False), "without": ours(name, dim)}
        found[f"{name} {dim}, with a callback"] = ratio(race(searches, 40), "with", "without")
    for algorithm, dim, runs in (("debr18", 30, 100), ("debr18", 2, 10**6), ("coshade", 300, 20)):
        options = {"algorithm": algorithm, "runs": runs, "max_evals": 10**9}
        ours("rastrigin", dim, max_seconds=30, **options)()  # compiles
        late = []
        for seconds in (2, 2.3, 2.6, 2.9):
            began = time.perf_counter()
            ours("rastrigin", dim, max_seconds=seconds, **options)()
            late.append(time.perf_counter() - began - seconds)
        found[f"{runs} runs of {algorithm} at D = {dim}, seconds late"] = round(max(late), 2)
    return found


def rewrite() -> dict[str, Any]:
    found = {}
    for name, dim in CASES:
        times = race(
            {
                "typed": ours(name, dim),
                "built in": ours(name, dim, jaxde.problems.get(name, dim).fun),
            }
        )
        found[f"{name} {dim}, typed over built in"] = ratio(times, "typed", "built in")
    t = np.linspace(0, 5, 1000)
    models = {
        "damped wave": lambda p: p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t) + p[3],
        "decay": lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] + p[3] * t,
        "cubic": lambda p: p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3,
    }
    for name, model in models.items():
        options = {
            "fun": lambda p, m=model: jnp.sum((m(p) - np.cos(t)) ** 2),
            "runs": 20,
            "batch_size": 20,  # or the portable side alone would begin in a small job's slower code
            "max_evals": 2000,
        }
        times = race(
            {str(p): ours("rastrigin", 4, portable=p, **options) for p in ("auto", False)}, 15
        )
        found[f"1000-point {name}, over portable=False"] = ratio(times, "auto", "False")
    return found


def dropin() -> dict[str, Any]:
    """All have the same population and generations. SciPy is quickest when it is vectorized."""
    from scipy.optimize import differential_evolution as theirs

    dim, generations = 10, 300

    def search(function: Any, fun: Any, **more: Any) -> Search:
        options = {"maxiter": generations, "tol": 0, "polish": False, "rng": 0} | more

        def evaluations() -> int:
            result = function(fun, contestants.box("rastrigin", dim), **options)
            return (result.nit + 1) * len(result.population)  # a vectorized `nfev` counts calls

        return evaluations

    in_jax, in_numpy = jax.jit(typed("rastrigin")), typed("rastrigin", np)
    own, at_once = jaxde.scipy.differential_evolution, {"vectorized": True, "updating": "deferred"}
    searches = {
        "jaxde, JAX": search(own, in_jax),
        "jaxde, NumPy": search(own, in_numpy),
        "jaxde, NumPy, vectorized": search(own, in_numpy, **at_once),
        "scipy": search(theirs, in_numpy),
        "scipy, vectorized": search(theirs, in_numpy, **at_once),
    }
    return race(searches, 3)


ON_ONE_CORE = {f.__name__: f for f in (peers, default, large, watching, rewrite, dropin)}
ON_ALL_CORES = {f.__name__: f for f in (stragglers, scaling, checkpoint)}
PARTS = [*ON_ONE_CORE, "cores", *ON_ALL_CORES]


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    ax, names = figure.add_subplot(), [f"{name} {dim}" for name, dim in (SMALL_CASE, *CASES)]
    for k, library in enumerate(("debr18", "coshade", *PEERS)):
        speeds = [1e3 / results["peers"][name]["ns"][library] for name in names]
        bars = ax.bar(
            np.arange(len(names)) + 0.15 * (k - 2.5),
            speeds,
            0.14,
            label=library if library in PEERS else f"jaxde, {library}",
            color=jaxde.analysis.plots.COLOURS[k],
        )
        ax.bar_label(bars, fmt="{:.2g}", fontsize=6.5)
    ax.set_xticks(
        range(len(names)), [name.capitalize().replace(" ", ", D = ") for name in names], fontsize=9
    )
    ax.set_ylabel("million evaluations per second")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=130)


def start(part: str, device: str, core_count: int | None) -> subprocess.Popen[str]:
    """In a process of its own, so that no part warms another."""
    cpus = sorted(os.sched_getaffinity(0))[:core_count]
    command = ["taskset", "-c", ",".join(map(str, cpus)), sys.executable, __file__, "--here", part]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"JAX_PLATFORM_NAME": device}, **pipes)


def measure(part: str, device: str) -> dict[str, Any]:
    if part == "cores":
        return cores(device)
    output, _ = start(part, device, 1 if part in ON_ONE_CORE else None).communicate()
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--isa", default="AVX2", help="the newest instructions that JAX may use")
    parser.add_argument("--here", action="store_true", help="one part, in this process")
    options = parser.parse_args()
    if options.here:
        found = (ON_ONE_CORE | ON_ALL_CORES | {"on_request": on_request})[options.parts[0]]()
        if found is not None:
            print(json.dumps(found))
        sys.exit()
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa={options.isa}"
    is_usual = options.device != "cpu" or options.isa == "AVX2"
    path = HERE / f"{options.device if is_usual else options.isa.lower()}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for part in options.parts:
        results[part] = measure(part, options.device)
        print(part, json.dumps(results[part]), flush=True)
        path.write_text(json.dumps(results | {"jax": jax.__version__}, indent=1) + "\n")
    if "peers" in options.parts:
        plot(results, path.with_suffix(".png"))
