"""What each contender and each rule of the default is worth: a mix of suites, without it.

python experiments/default/worth.py FOLDER_WITH_NISTS_DAT_FILES [--suites ...] [--parts ...]

A cell has the runs that solved their problem, those that were wrong with success, and the mean
evaluations as a share of the whole default's. For bbob with restarts it has the score. The rules
for noise, integers and `x0` are not here, since these suites have none: tests/auto has their cases.
"""

import argparse
import contextlib
import functools
import os
import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import cec2006
import cluster
import generous
import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.auto import attempts, briefs, ending, giving_up, turns, votes

EXPERIMENTS = Path(__file__).parents[1]
bbob, nist = (runpy.run_path(EXPERIMENTS / name) for name in ("bbob/compare.py", "nist/run.py"))

CONTENDERS = [
    *("descent", "zoomed descent", "hop", "sample", "scout", "coordinates"),
    *("coshade", "cmaes", "larger cmaes", "largest", "lsrtde"),
]
# Each has the values that switch it off: of a number, or of what a function returns.
RULES: dict[str, list[tuple[Any, str, Any]]] = {
    "giving up if outdone": [(giving_up, "is_outdone", False)],
    "giving up if stalled": [(giving_up, "has_stalled", False)],
    "yielding the reserve": [(giving_up, "must_yield_the_reserve", False)],
    "three hopes": [(briefs, "_HOPE_ON_A_FIT", 1e5), (briefs, "_HOPE_WITH_RESTARTS", 1e5)],
    "shaking in a hop": [(briefs, "_REDRAW_CHANCE", 1.0)],
    "shrinking a fit's starts": [(briefs, "_SHRINKING_CHANCE", 0.0)],
    "merit of wins": [(turns, "_MERIT_PER_WIN", 0)],
    "merit of agreeing": [(turns, "_MERIT_OF_AGREEING", 0)],
    "tiring": [(turns, "_TIRING", 10**9)],
    "foresight": [(turns, "_FORESIGHT_WITH_RESTARTS", 1.0)],
    "zoomed trials": [(turns, "_zoomed_trials", 0)],
    "more votes in doubt": [(votes, "_DOUBT", 1)],
    "no dissent from a plateau": [(votes, "_has_seen_nothing", False)],
    "standing long": [(ending, "_has_stood_long", False)],
}
WITH_RESTARTS = "larger cmaes", "largest", "lsrtde", "foresight"  # only then do these take part
WITHOUT_RESTARTS = "sample", "merit of agreeing", "zoomed trials", "standing long"
PARTS = ["nothing", *CONTENDERS, *RULES]
Counts = Iterator[tuple[np.ndarray, jaxde.Result]]  # which runs have solved each problem


def _unless(is_off: Any, off: Any, usual: Any) -> Any:
    if callable(usual):
        return lambda *args: jnp.where(is_off, off, usual(*args))
    return jnp.where(is_off, off, usual)


def switchable(rules: Callable[..., Any]) -> Callable[..., Any]:
    """The last two digits of the budget name the missing part, so all share one compilation."""

    def without_a_part(contest: Any, *args: Any) -> Any:
        missing = contest.task.max_evals % 100
        is_absent = np.array([PARTS.index(n) if n in PARTS else -1 for n in contest.contenders])
        changes = [(is_absent == missing, turns, "_takes_part", False)]
        for name, parts in RULES.items():
            changes += [(missing == PARTS.index(name), *part) for part in parts]
        with contextlib.ExitStack() as stack:
            for is_off, module, name, off in changes:
                changed = _unless(is_off, off, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, changed))
            return rules(contest, *args)

    return without_a_part


_drawn = functools.cache(generous.drawn)
_EVERYDAY = [problem for problem in generous.problems() if not problem.is_aside]


def everyday(is_fit: bool, dim: int, runs: int, part: int) -> Counts:
    among = [each for each in _EVERYDAY if (each.is_fit, each.dim) == (is_fit, dim)]
    for problem in among:
        data = _drawn(problem, runs)
        result = generous.search(problem, among, data, max_evals=20_000 * dim + part, batch_size=8)
        yield generous.excess(problem, data, result) <= generous.TOLERANCE, result


@functools.cache
def _sets(names: str) -> list[Any]:
    return [nist["Dataset"](given.folder / f"{name}.dat") for name in names.split()]


def regressions(names: str, solver: str, runs: int, part: int) -> Counts:
    for data in _sets(names):
        options = {"max_evals": 20_000 * len(data.bounds) + part, "batch_size": 8}
        result = nist["with_jaxde"](data, _sets(names), solver, runs, **options)
        yield np.array([data.share_solved([value]) > 0 for value in result.fun]), result


def constrained(part: int) -> Counts:
    for number in (8, 13, 18):
        result, error = cec2006.search(number, "relay", 8, 30_000 + part)
        yield error <= 1e-4, result


def rugged(part: int) -> Counts:
    """bbob at D = 3 without restarts, where the default must decide when to stop."""
    problems = [bbob["Logged"](f, 3, i, 10**9).problem for f in range(1, 25) for i in (1, 2, 3, 4)]
    fun = jaxde.host(lambda x, run: problems[run](np.ascontiguousarray(x)), vectorized=True)
    options = {"run_args": (np.arange(len(problems)),), "max_evals": 20_000 + part}
    result = jaxde.minimize(fun, [(-5, 5)] * 3, batch_size=12, **options)
    yield result.fun - [each.best_value() for each in problems] < 1e-4, result


def atoms(part: int) -> Counts:
    options = {"runs": 16, "max_evals": 100_000 + part}
    result = jaxde.minimize(cluster.energy, [(-2, 2)] * 39, **options)
    yield result.fun < cluster.LOWEST_ENERGY + 1e-5, result


def ripples(part: int) -> Counts:
    """The boxes are off centre, since zoomed starts would find a minimum at 0 too easily."""
    for name, width in (("griewank", 400), ("ackley", 30)):
        options = {"runs": 24, "max_evals": 100_000 + part, "args": (name == "ackley", width / 3)}
        result = jaxde.minimize(_shifted, [(-width, width)] * 5, batch_size=8, **options)
        yield result.fun < 1e-4, result


def _shifted(x: jax.Array, is_ackley: jax.Array, shift: jax.Array) -> jax.Array:
    both = (jaxde.problems.get(name, 5).fun for name in ("ackley", "griewank"))
    return jax.lax.cond(is_ackley, *both, x - shift * np.cos(np.arange(5)))


def restarting(instances: range, budget: int, part: int) -> float:
    problems = [bbob["Logged"](f, 10, i, budget + part) for f in range(1, 25) for i in instances]
    bbob["with_jaxde"](problems, "relay")
    return float(np.isfinite([problem.hits for problem in problems]).mean())


SUITES: dict[str, Callable[[int], Any]] = {
    "generous fits": functools.partial(everyday, True, 3, 64),
    "generous likelihoods": functools.partial(everyday, False, 4, 8),
    "NIST fits": functools.partial(regressions, "Thurber Gauss2", "residuals", 16),
    "NIST sums": functools.partial(regressions, "MGH09 Rat43 Roszman1", "relay", 16),
    "CEC 2006": constrained,
    "atoms": atoms,
    "ripples": ripples,
    "bbob, 3 variables": rugged,
    "bbob, 1,000 D": functools.partial(restarting, range(1, 6), 10_000),
    "bbob, 10,000 D": functools.partial(restarting, range(1, 3), 100_000),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXDE_CACHE_DIR"] = ""  # stored kernels would not know of the switches
    attempts.decide, giving_up.gives_up = map(switchable, (attempts.decide, giving_up.gives_up))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--suites", nargs="+", default=list(SUITES), choices=SUITES)
    parser.add_argument("--parts", nargs="+", default=PARTS[1:], choices=PARTS[1:])
    given = parser.parse_args()
    for suite in given.suites:
        has_restarts = getattr(SUITES[suite], "func", None) is restarting
        for part in ("nothing", *given.parts):
            if part in (WITHOUT_RESTARTS if has_restarts else WITH_RESTARTS):
                continue
            found = SUITES[suite](PARTS.index(part))
            if isinstance(found, float):
                print(f"{suite}; without {part}; {found:.3f}", flush=True)
                continue
            rows = [(ok.sum(), np.sum(r.success & ~ok), r.nfev.mean()) for ok, r in found]
            solved, wrong, nfev = np.sum(rows, 0)
            if part == "nothing":
                usual = nfev
            print(
                f"{suite}; without {part}; {solved:.0f}, {wrong:.0f}, {nfev / usual:.2f}",
                flush=True,
            )
