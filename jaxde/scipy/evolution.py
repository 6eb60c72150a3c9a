"""`differential_evolution`, from SciPy's arguments to its result."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxde import checks
from jaxde.batch import hardware
from jaxde.core.outcome import Status
from jaxde.core.state import MOST_EVALS
from jaxde.jobs import plan
from jaxde.objectives.constraints import as_constraints
from jaxde.objectives.functions import Functions
from jaxde.scipy import recipe
from jaxde.scipy.functions import Evaluator, WithArgs
from jaxde.scipy.polish import polish as polish_result
from jaxde.scipy.search import Search
from jaxde.scipy.workers import mapper
from jaxde.space.space import Space

_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.NO_FINITE_VALUE: "The objective had no finite value at any point that was tried.",
}
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "A function requested stop early, by raising StopIteration."
_STILL_SPREAD = 0.25  # of the box's width, in the median variable


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> optimize.OptimizeResult:
    """SciPy's function of this name, with its arguments and its result.

    An objective that returns a JAX array runs compiled. Any other is called from Python.
    """
    rng = recipe.generator(rng, seed)
    maxiter = checks.count("maxiter", 1000 if maxiter is None else maxiter, 0)
    updating = checks.choice("updating", updating, ("immediate", "deferred"))
    vectorized = _reconcile(updating, workers, vectorized)
    algorithm = recipe.classic(strategy, mutation, recombination, tol, atol)
    bounds = recipe.pairs(bounds)
    integrality = None if integrality is None else np.asarray(integrality, bool)
    constraints = list(constraints) if hasattr(constraints, "__len__") else [constraints]
    space_in = functools.partial(Space.of, bounds, integrality=integrality)
    for_compiled, for_python = _devices()
    dtypes = hardware.float_types(None, for_python)
    space = space_in(dtypes[0])
    first = recipe.first_population(
        init, space, popsize, algorithm.smallest_population(space.dim), rng
    )
    if x0 is not None:
        first[0] = space.starting_points(np.ravel(x0), bounds)[0]

    with mapper(workers) as map_points:
        extra = () if args is None else tuple(args)
        evaluator = Evaluator(
            WithArgs(func, extra), as_constraints(constraints), vectorized, map_points
        )
        objective = None
        with jax.enable_x64(space.low.dtype == np.float64), jax.default_device(for_python):
            points = np.array(space.snap(first), np.float64)
        if workers == 1 and not callable(strategy) and evaluator.suits_compiling(points):
            # It has worked on numbers, so Python can call it if JAX cannot.
            with contextlib.suppress(Exception), jax.default_device(for_compiled):
                space, objective = _traceable(evaluator).take_in(space_in, dtypes, "auto", False)
        task = plan.make_task(
            objective,
            space,
            np.clip(first.astype(space.low.dtype), space.low, space.high),
            constrained=bool(constraints),
            algorithm=dataclasses.replace(algorithm, population=len(first)),
            max_evals=min(len(first) * (maxiter + 1), MOST_EVALS),
        )
        task = dataclasses.replace(task, key=rng.integers(2**32, size=2, dtype=np.uint32))
        device = for_python if objective is None else for_compiled
        search = Search(task, evaluator, strategy if callable(strategy) else None, rng, device)
        result = _evolve(search, callback, disp, tol)
        if polish and not (space.integer is not None and space.integer.all()):
            try:
                polish_result(result, search, polish, constraints, disp)
            except StopIteration:
                result.update(success=False, message=_STOPPED)
            result.nfev = search.nfev
    _report_constraints(result, evaluator, final=True)
    return result


def _reconcile(updating: str, workers: Any, vectorized: bool) -> bool:
    """Warns of options that override each other, as SciPy does. Returns `vectorized`."""
    immediate, deferral = updating == "immediate", "updating='immediate' to updating='deferred'"
    for applies, keyword, what in (
        (workers != 1 and immediate, "workers", deferral),
        (workers != 1 and vectorized, "workers", "the 'vectorized' keyword"),
        (workers == 1 and vectorized and immediate, "vectorized", deferral),
    ):
        if applies:
            message = f"differential_evolution: the '{keyword}' keyword has overridden {what}"
            warnings.warn(message, stacklevel=3)
    return bool(vectorized) and workers == 1


def _devices() -> tuple[Any, Any]:
    """For a compiled objective, and for any other. SciPy's users expect float64."""
    default = hardware.resolve_devices(None)[0]
    has_float64 = np.float64 in hardware.float_types(None, default)
    cpu = hardware.cpu()
    if cpu is None and not has_float64:
        warnings.warn(
            f"differential_evolution runs in float32, since a {default.platform} device has no "
            "float64 and JAX has no CPU backend here: add cpu to JAX_PLATFORMS",
            stacklevel=3,
        )
    return default if has_float64 else cpu or default, cpu or default


def _traceable(evaluator: Evaluator) -> Functions:
    """Arrays among the arguments are traced, so that new data compile nothing new."""
    func, args = evaluator.func.func, evaluator.func.args
    places = [i for i, arg in enumerate(args) if isinstance(arg, float | jax.Array | np.ndarray)]

    def column(fun: Callable[..., Any]) -> Callable[..., Any]:
        return (lambda x: fun(x[:, None])) if evaluator.vectorized else fun

    def objective(x: Any, *arrays: Any) -> Any:
        traced = dict(zip(places, arrays, strict=True))
        return column(WithArgs(func, tuple(traced.get(i, arg) for i, arg in enumerate(args))))(x)

    constraints = tuple(
        dataclasses.replace(c, fun=column(c.fun)) if c.is_users else c
        for c in evaluator.constraints
    )
    return Functions(objective, constraints, tuple(args[i] for i in places), (), known_steady=True)


def _snapshot(search: Search, message: str, success: bool) -> optimize.OptimizeResult:
    population, energies = search.population()
    return optimize.OptimizeResult(
        x=population[0].copy(),
        fun=energies[0],
        nfev=search.nfev,
        nit=search.nit,
        message=message,
        success=success,
        population=population,
        population_energies=energies,
    )


def _evolve(search: Search, callback: Any, disp: bool, tol: float) -> optimize.OptimizeResult:
    watched = bool(disp or callback)
    while search.running:
        try:
            search.step(one_generation=watched)
        except StopIteration:
            return _snapshot(search, _STOPPED, False)
        if watched and search.nit:
            now = _snapshot(search, "in progress", True)
            if disp:
                print(f"differential_evolution step {now.nit}: f(x)= {now.fun}")
            if callback and _asks_to_stop(callback, now, search.evaluator, tol):
                return _snapshot(search, "callback function requested stop early", False)
    status = search.status
    result = _snapshot(
        search, _MESSAGES.get(status, _OUT_OF_ITERATIONS), status == Status.CONVERGED
    )
    width = np.asarray(search.space.high) - search.space.low
    shares = np.ptp(result.population, axis=0)[width > 0] / width[width > 0]
    if result.success and len(shares) and np.median(shares) > _STILL_SPREAD:
        warnings.warn(
            "differential_evolution stopped while its population was still spread over the box: "
            "the values are alike only relative to their size, or lie on a plateau. Lower tol, "
            "or use jaxde.minimize, whose stop rule ignores an offset",
            stacklevel=3,
        )
    return result


def _asks_to_stop(callback: Any, now: Any, evaluator: Evaluator, tol: float) -> bool:
    energies, eps = now.population_energies, np.finfo(float).eps
    spread = (
        np.std(energies) / (abs(np.mean(energies)) + eps) if np.isfinite(energies).all() else np.inf
    )
    now.convergence = tol / (spread + eps)
    _report_constraints(now, evaluator, final=False)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=now))
        return bool(callback(now.x.copy(), now.convergence))
    except StopIteration:
        return True


def _report_constraints(result: Any, evaluator: Evaluator, final: bool) -> None:
    if evaluator.constraints:
        result.constr = [table[0] for table in evaluator.excesses(result.x[None], exact=True)]
        result.constr_violation = result.maxcv = np.max(np.concatenate(result.constr))
        if evaluator.violation(result.x[None])[0] != 0:
            result.success = False
            if final:
                result.message = (
                    f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
                )
