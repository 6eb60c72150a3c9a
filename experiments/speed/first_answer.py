"""The wait for one answer, beside release 0.2.0 and SciPy. It needs a clone with its history.

python experiments/speed/first_answer.py [--rounds N] [PART ...]

Each timing is by the clock, in a new process, after the imports. The two versions take turns, and
the best round counts.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import small_problems
from small_problems import PROBLEMS, Problem

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
RELEASE = "6a67905"
WARM_CALLS = 20

Times = dict[str, float]


def seconds(call: Callable[..., object], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def in_this_process(kind: str, name: str, *calls: str) -> Times:
    """Makes the calls in order. Each is a label and a form, such as "edit=1"."""
    import jax
    import jax.numpy as jnp
    import scipy.optimize

    import jaxde

    def search(problem: Problem, seed: int = 0) -> Any:
        wrap = jaxde.host if kind == "NumPy" else lambda fun: fun
        options = {"args": problem.args, "constraints": list(map(wrap, problem.constraints))}
        return jaxde.minimize(wrap(problem.fun), problem.bounds, seed=seed, **options)

    def drop_in(problem: Problem, seed: int = 0) -> Any:
        return jaxde.scipy.differential_evolution(problem.fun, problem.bounds, rng=seed)

    def with_errors(problem: Problem, seed: int = 0) -> Any:
        return jaxde.fit(problem.fun, problem.bounds, *problem.args, seed=seed)

    def portably(problem: Problem) -> None:
        assert search(problem).portable

    def plain_compilation(problem: Problem) -> None:
        with jax.enable_x64(True):
            jax.jit(jax.value_and_grad(problem.fun)).lower(np.ones(3)).compile()

    others = {
        "drop-in": (drop_in, small_problems.rastrigin),
        "jaxde.fit": (with_errors, small_problems.by_residuals),
    }
    solve, make = others.get(name, (search, PROBLEMS.get(name)))
    xp, found = np if kind == "NumPy" else jnp, {}
    peer = small_problems.fit_for_scipy, list(small_problems.FIT_BOX.values())
    for label, form in (call.split("=") for call in calls):
        if label in ("terms", "plain"):
            call = portably if label == "terms" else plain_compilation
            found[label] = seconds(call, small_problems.scalar_terms(jnp, int(form)))
        elif label == "warm":  # the median over the seeds, since each has its own length
            problem, de = make(xp, int(form)), scipy.optimize.differential_evolution
            turns = [
                (seconds(solve, problem, seed), seconds(de, *peer, rng=seed))
                for seed in range(WARM_CALLS if name == "fit" else 3)
            ]
            ours, theirs = np.median(turns, 0)
            found |= {"warm": ours} | ({"SciPy": theirs} if name == "fit" else {})
        else:
            found[label] = seconds(solve, make(xp, int(form)))
    return found


class Version:
    """A copy of the package, with a cache of its own that starts empty."""

    def __init__(self, package: Path, scratch: str) -> None:
        kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and "BYTECODE" not in k}
        own = {"PYTHONPATH": str(package), "XDG_CACHE_HOME": tempfile.mkdtemp(dir=scratch)}
        self._options: Any = {"env": kept | own, "cwd": scratch}

    def python(self, *arguments: str) -> str:
        return subprocess.check_output([sys.executable, *arguments], text=True, **self._options)

    def times(self, *arguments: str) -> Times:
        return json.loads(self.python(__file__, "--here", *arguments))


def searches(kind: str, name: str) -> Callable[[Version], Times]:
    def measure(version: Version) -> Times:
        first = version.times(kind, name, "empty cache=0", "warm=0", "edit=1")
        return first | version.times(kind, name, "new process=2")

    return measure


def scalar_terms(terms: int) -> Callable[[Version], Times]:
    def measure(version: Version) -> Times:
        version.times("JAX", "", f"terms={terms}")  # the search's kernels are stored, and no more
        return version.times("JAX", "", f"terms={terms}") | version.times(
            "JAX", "", f"plain={terms}"
        )

    return measure


def command_line(version: Version) -> Times:
    """Whole commands, with their imports."""
    calls = {"empty cache": "rastrigin", "another problem": "griewank", "the same": "griewank"}
    return {
        label: seconds(version.python, "-m", "jaxde", "minimize", problem, "--dim", "10")
        for label, problem in calls.items()
    }


KINDS = "JAX", "NumPy"
PARTS = {
    f"{name}, {kind}": searches(kind, name) for name in (*PROBLEMS, "drop-in") for kind in KINDS
}
PARTS["command line"] = command_line
# The release has no `fit`, and needs many minutes for thirty terms.
WITHOUT_A_RIVAL = {f"{n} terms": scalar_terms(n) for n in (10, 30, 99)}
WITHOUT_A_RIVAL["jaxde.fit"] = searches("JAX", "jaxde.fit")
PARTS |= WITHOUT_A_RIVAL


def compare(part: str, rounds: int, release: Path, scratch: str) -> dict[str, Times]:
    packages = {"now": ROOT} | ({} if part in WITHOUT_A_RIVAL else {"0.2.0": release})
    found: dict[str, Times] = {name: {} for name in packages}
    for _ in range(rounds):
        for name, package in packages.items():
            for label, time_taken in PARTS[part](Version(package, scratch)).items():
                found[name][label] = round(min(time_taken, found[name].get(label, np.inf)), 4)
    now = found["now"]
    ratios = {label: now[label] / then for label, then in found.get("0.2.0", {}).items()}
    ratios |= {"SciPy": now["warm"] / now["SciPy"]} if "SciPy" in now else {}
    ratios |= {"plain": now["terms"] / now["plain"]} if "plain" in now else {}
    return found | {"ratio": {label: round(ratio, 2) for label, ratio in ratios.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="; ".join(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    options, path = parser.parse_args(), HERE / "first_answer.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        release = Path(scratch, "release")
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxde"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for package in (ROOT, release):
            Version(package, scratch).python("-m", "compileall", "-q", str(package / "jaxde"))
        for part in options.parts:
            results[part] = compare(part, options.rounds, release, scratch)
            print(part, json.dumps(results[part]), flush=True)
            path.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        print(json.dumps(in_this_process(*sys.argv[2:])))
    else:
        main()
