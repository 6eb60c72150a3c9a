"""`differential_evolution`, from SciPy's arguments to its result."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from jaxde import checks, signals
from jaxde.algorithms.core.state import MOST_EVALS
from jaxde.engine import hardware
from jaxde.inputs.objectives.constraints import as_constraints
from jaxde.inputs.objectives.functions import Functions
from jaxde.inputs.objectives.noisy import Noisy
from jaxde.inputs.space.logarithms import has_logs
from jaxde.inputs.space.space import Space
from jaxde.numerics.indices import StrayIndexError
from jaxde.options import make_task
from jaxde.outcome import Status
from jaxde.results.messages import UNBOUNDED
from jaxde.scipy import recipe
from jaxde.scipy.functions import Evaluator, WithArgs
from jaxde.scipy.polish import polish as polish_result
from jaxde.scipy.search import Search, Strategy
from jaxde.scipy.workers import MapLike, mapper

_MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.NO_FINITE_VALUE: "The objective had no finite value at any point that was tried.",
}
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "A function requested stop early, by raising StopIteration."
_FLAT = "All values were equal: check that the objective depends on x, or narrow the bounds."
_USUAL_TOL = 0.01
_STILL_SPREAD = 0.25  # the share of its bounds that the median variable spans
_TIGHTENING, _LEAST_TOL = 1e-3, 1e-15


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Iterable[object] | None = (),
    strategy: str | Strategy = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: ArrayLike = (0.5, 1),
    recombination: float = 0.7,
    rng: recipe.Seed = None,
    callback: Callable[..., object] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., optimize.OptimizeResult] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | MapLike = 1,
    constraints: Any = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: recipe.Seed = None,
) -> optimize.OptimizeResult:
    """Minimises `func` over a box, with the arguments and the result of SciPy's function.

    An objective that returns a JAX array runs compiled, in float64. It is called from Python if it
    returns anything else, is noisy or cannot be traced, and under `workers` or a callable
    `strategy`. The random numbers are not SciPy's, so a seed gives another run than it does there.
    docs/scipy.md lists every difference. For many runs at once, use `jaxde.minimize`.

    Args:
        func, args: the objective `func(x, *args)`, which returns one number.
        bounds: a (low, high) pair for each variable, or a `scipy.optimize.Bounds`.
        strategy: "best1", "best2", "rand1", "rand2", "randtobest1" or "currenttobest1", followed by
            "bin" or "exp". Or a function `strategy(i, population, rng=rng)` that returns a trial.
        mutation, recombination: F and CR. A (min, max) pair draws a new F in each generation.
        maxiter, tol, atol: the search stops after `maxiter` generations, or once the population's
            values have std <= atol + tol |mean|.
        popsize, init, x0: the first population has `popsize` members for each free variable. `init`
            is "latinhypercube", "sobol", "halton", "random", or an array of the members themselves.
            `x0` replaces the first member.
        rng, seed: a whole number or a NumPy generator. Give at most one of the two. With neither,
            the seed is drawn from NumPy's global state.
        callback, disp: after each generation, `disp` prints the best value, and `callback` is
            called as `callback(intermediate_result)` or `callback(x, convergence)`. It stops the
            search by returning True or raising `StopIteration`.
        polish: whether to finish with L-BFGS-B, or with trust-constr if there are constraints. A
            function like `scipy.optimize.minimize` is used in their place.
        updating: "immediate" or "deferred". Both run as deferred, a whole generation at a time.
        workers: a number of processes, -1 for all cores, or a function like `map`. Processes are
            spawned, so a script needs `if __name__ == "__main__":`.
        vectorized: whether `func` takes S points as a (D, S) array. `workers` overrides it.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or a list.
        integrality: a mask of the integer variables.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `message`, `nfev`, `nit`, `population` and
        `population_energies`. Constraints add `constr`, `constr_violation` and `maxcv`. A polish
        that improved the result adds `jac`.

    Example:
        >>> from jaxde.scipy import differential_evolution
        >>> result = differential_evolution(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2, rng=0)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    with signals.OutsideJax(), contextlib.ExitStack() as on_cpu:
        rng = recipe.generator(rng, seed)
        maxiter = checks.count("maxiter", 1000 if maxiter is None else maxiter, 0)
        updating = checks.choice("updating", updating, ("immediate", "deferred"))
        vectorized = _reconcile(updating, workers, vectorized)
        algorithm = recipe.classic(strategy, mutation, recombination, tol, atol)
        if has_logs(bounds):
            raise ValueError("SciPy's interface has no Log: give such bounds to jaxde.minimize")
        bounds = recipe.pairs(bounds)
        integrality = None if integrality is None else np.asarray(integrality, bool)
        constraints = list(constraints) if hasattr(constraints, "__len__") else [constraints]
        space_in = functools.partial(Space.of, bounds, integrality=integrality)
        default, cpu = _devices()
        on_cpu.enter_context(hardware.by_default(cpu))
        dtypes = hardware.float_types(None, cpu)
        space = space_in(dtypes[0])
        first = recipe.first_population(
            init, space, popsize, algorithm.smallest_population(space.dim), rng
        )
        if x0 is not None:
            first[0] = space.starting_points(np.ravel(x0), bounds)[0]

        if isinstance(func, Noisy):
            raise TypeError(
                "SciPy's interface passes no key: give a noisy function to jaxde.minimize"
            )
        with mapper(workers) as map_points:
            extra = () if args is None else tuple(args)
            evaluator = Evaluator(
                WithArgs(func, extra), as_constraints(constraints), vectorized, map_points
            )
            evaluator.find_scales(space)
            objective = None
            with jax.enable_x64(space.low.dtype == np.float64):
                points = np.array(space.snap(first), np.float64)
            if workers == 1 and not callable(strategy) and evaluator.suits_compiling(points):
                # If tracing fails, the objective is called from Python, which has just worked.
                try:
                    space, objective = _traceable(evaluator).take_in(
                        space_in, dtypes, "auto", False
                    )
                except StrayIndexError:
                    raise
                except Exception:
                    pass
            task = make_task(
                objective,
                space,
                np.clip(first.astype(space.low.dtype), space.low, space.high),
                constrained=bool(constraints),
                algorithm=dataclasses.replace(algorithm, population=len(first)),
                max_evals=min(len(first) * (maxiter + 1), MOST_EVALS),
            )
            task = dataclasses.replace(task, key=rng.integers(2**32, size=2, dtype=np.uint32))
            device = cpu if objective is None or objective.portable else default
            if objective is None or not objective.portable:
                on_cpu.close()  # the user's own code runs where it would without jaxde
            search = Search(task, evaluator, strategy if callable(strategy) else None, rng, device)
            result = _evolve(search, callback, disp, tol)
            if polish and not (space.integer is not None and space.integer.all()):
                try:
                    polish_result(result, search, polish, constraints, disp)
                except StopIteration:
                    result.update(success=False, message=_STOPPED)
                result.nfev = search.nfev
        _report_constraints(result, evaluator, final=True)
    if result.fun == -np.inf:
        result.update(success=False, message=f"The search {UNBOUNDED}.")
    return result


def _reconcile(updating: str, workers: int | MapLike, vectorized: bool) -> bool:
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


def _devices() -> tuple[jax.Device, jax.Device]:
    """The device for a compiled objective that is not portable, and the CPU for any other.

    SciPy's users expect float64, so the CPU is used if the default device lacks it.
    """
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
    """The user's functions, ready to trace. Numeric `args` are traced, so new data reuse code."""
    func, args = evaluator.func.func, evaluator.func.args
    places = [i for i, arg in enumerate(args) if isinstance(arg, float | jax.Array | np.ndarray)]

    def column(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return (lambda x: fun(x[:, None])) if evaluator.vectorized else fun

    def objective(x: jax.Array, *arrays: jax.Array) -> jax.Array:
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


def _evolve(
    search: Search, callback: Callable[..., object] | None, disp: bool, tol: float
) -> optimize.OptimizeResult:
    """Runs the generations, and returns the result as it is before the polish."""
    watched = bool(disp or callback)
    while search.running or _goes_on(search, tol):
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
    if status == Status.FLAT:
        return _snapshot(search, _FLAT, False)
    return _snapshot(search, _MESSAGES.get(status, _OUT_OF_ITERATIONS), status == Status.CONVERGED)


def _goes_on(search: Search, tol: float) -> bool:
    """SciPy's rule is relative, so an offset in the values stops a population that is still spread.

    Unless the user has chosen `tol`, it is then made tighter.
    """
    width = np.asarray(search.space.high) - search.space.low
    shares = np.ptp(search.population()[0], axis=0)[width > 0] / width[width > 0]
    if tol != _USUAL_TOL or not len(shares) or np.median(shares) <= _STILL_SPREAD:
        return False
    while search.status == Status.CONVERGED and search.tol > _LEAST_TOL:
        search.go_on_with(search.tol * _TIGHTENING)
    return search.running


def _asks_to_stop(
    callback: Callable[..., object], now: optimize.OptimizeResult, evaluator: Evaluator, tol: float
) -> bool:
    """Calls the callback in whichever of SciPy's two forms its signature has."""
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


def _report_constraints(result: optimize.OptimizeResult, evaluator: Evaluator, final: bool) -> None:
    """Adds SciPy's fields for constraints, and marks an infeasible result as a failure."""
    if evaluator.constraints:
        result.constr = [table[0] for table in evaluator.excesses(result.x[None], exact=True)]
        result.constr_violation = result.maxcv = np.max(np.concatenate(result.constr))
        if evaluator.violation(result.x[None])[0] != 0:
            result.success = False
            if final:
                result.message = (
                    f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
                )
