"""SciPy's strategies, stop rule and first populations, in our operators."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxde import checks
from jaxde.algorithms import DitheredF, State, de
from jaxde.algorithms.competitive import Competitive
from jaxde.aliases import Number
from jaxde.inputs.space.bounds import Box
from jaxde.inputs.space.space import Space
from jaxde.numerics.trees import pytree

Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.ndarray
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
    | None
)
"""What SciPy takes as `rng` or `seed`."""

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
    """DE with one setting, and SciPy's stop rule: std(f) <= atol + tol |mean(f)|."""

    tol: Number
    atol: Number

    def converged(self, state: State) -> Array:
        values = state.fitness.value
        close = jnp.std(values - state.best_fun) <= self.atol + self.tol * abs(values.mean())
        return close & state.fitness.feasible.all() & (state.generation > 1)


def classic(
    strategy: object, mutation: ArrayLike, recombination: float, tol: float, atol: float
) -> Classic:
    """The algorithm for SciPy's options. The trials of a callable `strategy` replace its own."""
    name = "best1bin" if callable(strategy) else checks.choice("strategy", strategy, STRATEGIES)
    F = np.sort(np.ravel(checks.number("mutation", mutation, 0, np.nextafter(2, 0))))
    if len(F) > 2:
        raise ValueError(f"mutation must be a number or a (min, max) pair, not {mutation!r}")
    CR = min(max(float(checks.number("recombination", recombination)), 0), 1)
    dithered = DitheredF(low=F[0], high=F[-1])
    recipe = de(_MUTATIONS[name[:-3]], dithered, CR, name[-3:], repair="redraw", ties=True)
    return Classic(**vars(recipe), tol=checks.number("tol", tol), atol=checks.number("atol", atol))


def generator(rng: Seed, seed: Seed) -> np.random.Generator:
    """A generator from `rng` or `seed`. With neither, NumPy's global state seeds it."""
    if rng is not None and seed is not None:
        raise TypeError(
            "differential_evolution() got multiple values for argument now known as `rng`"
        )
    given = seed if rng is None else rng
    if given is None or given is np.random or isinstance(given, np.random.RandomState):
        legacy = given if isinstance(given, np.random.RandomState) else np.random
        return np.random.default_rng(legacy.randint(2**31, size=4))
    if isinstance(given, numbers.Integral):
        checks.count("rng", given, 0)
    return np.random.default_rng(given)


class EitherGenerator(np.random.Generator):
    """A `Generator` that also has the methods of `RandomState`, on the same stream.

    SciPy passes either kind to a user's strategy, depending on the seed, so both have to work.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.random.RandomState(self.bit_generator), name)


def pairs(bounds: object) -> object:
    """The bounds in a form that `Space` takes. SciPy allows any table, such as a DataFrame."""
    if isinstance(bounds, Box) or (hasattr(bounds, "lb") and hasattr(bounds, "ub")):
        return bounds
    try:
        return [tuple(pair) for pair in np.array(bounds, float).tolist()]
    except (TypeError, ValueError):
        return bounds  # `Space` names the pair that is at fault


def first_population(
    init: str | ArrayLike, space: Space, popsize: int, least: int, rng: np.random.Generator
) -> np.ndarray:
    """The first members, given or sampled as SciPy does. The strategy needs `least` of them."""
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
