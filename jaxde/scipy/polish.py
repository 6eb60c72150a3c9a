"""The polish, by SciPy's local methods, so that the result has the same fields and precision."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from jaxde.inputs.objectives.constraints import Constraint
from jaxde.scipy.search import Search

_DERIVATIVES = ("jac", "hess", "finite_diff_rel_step", "finite_diff_jac_sparsity")


def polish(
    result: optimize.OptimizeResult,
    search: Search,
    how: bool | Callable[..., optimize.OptimizeResult],
    constraints: Sequence[object],
    disp: bool,
) -> None:
    """Improves `result` in place. `how` is True, or the user's function like `minimize`."""
    space, evaluator = search.space, search.evaluator
    held = False if space.integer is None else space.integer
    low, high = (np.where(held, result.x, side) for side in (space.low, space.high))
    was_feasible = evaluator.violation(result.x[None])[0] == 0
    if was_feasible and not np.isfinite(result.fun):
        return
    method = "trust-constr" if constraints else "L-BFGS-B"
    if disp:
        print(f"Polishing solution with '{getattr(how, '__name__', method)}'")
    local = how if callable(how) else functools.partial(optimize.minimize, method=method)

    def boxed(fun: object) -> object:
        """Clips x first: trust-constr leaves the box, where a user's function may be undefined."""
        return (lambda x, *rest: fun(np.clip(x, low, high), *rest)) if callable(fun) else fun

    limits = [_limit(*pair, boxed) for pair in zip(constraints, evaluator.constraints, strict=True)]
    box = optimize.Bounds(low, high)
    with _ignoring("delta_grad == 0.0|Singular Jacobian"), np.errstate(invalid="ignore"):
        found = local(boxed(search.value), result.x.copy(), bounds=box, constraints=limits)
    if not isinstance(found, optimize.OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function should be an OptimizeResult"
        )
    x = np.clip(found.x, low, high)  # this is the point that `found.fun` belongs to
    if found.fun < result.fun and evaluator.violation(x[None])[0] == 0:
        result.update(x=x, fun=found.fun, jac=found.get("jac"))
        result.population[0], result.population_energies[0] = x, found.fun


@contextlib.contextmanager
def _ignoring(message: str) -> Iterator[None]:
    """Adds one filter and takes it away. `catch_warnings` would restore other threads' filters."""
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(message), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user's code has reset the filters
            filters.remove(entry)


def _limit(given: object, constraint: Constraint, boxed: Callable[[object], object]) -> object:
    """A constraint for the local method. A linear one, which has a matrix `A`, is passed as is."""
    if hasattr(given, "A"):
        return given
    derivatives = {
        name: boxed(getattr(given, name)) for name in _DERIVATIVES if hasattr(given, name)
    }
    return optimize.NonlinearConstraint(
        boxed(constraint.fun), constraint.low, constraint.high, **derivatives
    )
