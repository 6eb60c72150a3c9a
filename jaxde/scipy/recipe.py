"""SciPy's strategies, stop rule and first populations, in our operators."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms import DitheredF, State, de
from jaxde.algorithms.competitive import Competitive
from jaxde.numerics.trees import pytree
from jaxde.space.bounds import Box
from jaxde.space.space import Space

_MUTATIONS = {
    "best1": "best/1",
    "best2": "best/2",
    "rand1": "rand/1",
    "rand2": "rand/2",
    "randtobest1": "rand-to-best/1",
    "currenttobest1": "target-to-best/1",
}
STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]


@pytree
class Classic(Competitive):
    tol: Any
    atol: Any

    def converged(self, state: State) -> Array:
        values = state.fitness.value
        close = jnp.std(values - state.best_fun) <= self.atol + self.tol * abs(values.mean())
        return close & state.fitness.feasible.all() & (state.generation > 1)


def classic(strategy: Any, mutation: Any, recombination: Any, tol: Any, atol: Any) -> Classic:
    name = "best1bin" if callable(strategy) else checks.choice("strategy", strategy, STRATEGIES)
    F = np.sort(np.ravel(checks.number("mutation", mutation, 0, np.nextafter(2, 0))))
    if len(F) > 2:
        raise ValueError(f"mutation must be a number or a (min, max) pair, not {mutation!r}")
    CR = min(max(float(checks.number("recombination", recombination)), 0), 1)
    dithered = DitheredF(low=F[0], high=F[-1])
    recipe = de(_MUTATIONS[name[:-3]], dithered, CR, name[-3:], repair="redraw", ties=True)
    return Classic(**vars(recipe), tol=checks.number("tol", tol), atol=checks.number("atol", atol))


def generator(rng: Any, seed: Any) -> Any:
    """As in SciPy, giving neither draws on NumPy's global state."""
    if rng is not None and seed is not None:
        raise TypeError(
            "differential_evolution() got multiple values for argument now known as `rng`"
        )
    given = seed if rng is None else rng
    if given is None or given is np.random or isinstance(given, np.random.RandomState):
        return np.random.default_rng((given or np.random).randint(2**31, size=4))
    if isinstance(given, numbers.Integral):
        checks.count("rng", given, 0)
    return np.random.default_rng(given)


class EitherGenerator(np.random.Generator):
    """For a user's strategy. SciPy gives it a `Generator` or a `RandomState`, by how it was seeded.

    This has the methods of both, on one stream.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.random.RandomState(self.bit_generator), name)


def pairs(bounds: Any) -> Any:
    """SciPy takes whatever NumPy makes a table of, such as a DataFrame or a pair of arrays."""
    if isinstance(bounds, Box) or (hasattr(bounds, "lb") and hasattr(bounds, "ub")):
        return bounds
    try:
        return np.array(bounds, float).tolist()
    except (TypeError, ValueError):
        return bounds  # `Space` names the pair that is at fault


def first_population(init: Any, space: Space, popsize: Any, least: int, rng: Any) -> np.ndarray:
    low, high = np.asarray(space.low), np.asarray(space.high)
    if not isinstance(init, str):
        points = np.array(init, float)
        if points.ndim != 2 or points.shape[1] != space.dim or len(points) < max(least, 5):
            raise ValueError(
                f"The population supplied needs to have shape (S, {space.dim}), "
                f"where S >= {max(least, 5)}, not {points.shape}"
            )
        if np.isnan(points).any():
            raise ValueError("init holds NaN")
        return np.clip(points, low, high).astype(low.dtype)
    from scipy.stats import qmc

    engines = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton}
    init = checks.choice("init", init, [*engines, "random"])
    free = max(1, int(np.count_nonzero(low < high)))
    size = max(5, least, checks.count("popsize", popsize, 0, 2**20) * free)
    if init == "random":
        unit = rng.random((size, space.dim))
    else:
        size = 1 << (size - 1).bit_length() if init == "sobol" else size
        unit = engines[init](space.dim, rng=rng).random(size)
    return np.clip((low + unit * (high - low)).astype(low.dtype), low, high)
