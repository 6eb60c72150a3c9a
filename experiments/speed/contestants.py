"""Each library on one case, as a function that searches once and returns its evaluations."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

Search = Callable[[], int]
BOUND = {"rastrigin": 5.12, "rosenbrock": 2.048}
GENERATIONS = 400
BATCHES = (1, 8, 64)


def typed(name: str, xp: Any = jnp) -> Callable[[Any], Any]:
    """As a user would type it. Coordinates are on the first axis."""
    if name == "rastrigin":
        return lambda x: 10 * len(x) + xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x), axis=0)
    return lambda x: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, axis=0)


def box(name: str, dim: int) -> list[tuple[float, float]]:
    return [(-BOUND[name], BOUND[name])] * dim


def size(dim: int) -> int:
    return max(20, 2 * dim)


def ours(name: str, dim: int, fun: Any = None, **options: Any) -> Search:
    usual = {"algorithm": "debr18", "runs": 100, "ftol": 0, "max_evals": GENERATIONS * size(dim)}
    options = usual | {"progress": False} | options
    return lambda: int(jaxde.minimize(fun or typed(name), box(name, dim), **options).nfev.sum())


def pygmo(name: str, dim: int) -> Search:
    """rand/1/bin on its built-in C++ objectives, so that Python is not in its loop."""
    import pygmo as pg

    def search() -> int:
        evaluations = 0
        for seed in range(20):
            algorithm = pg.algorithm(pg.de(GENERATIONS, 0.8, 0.5, 7, ftol=0, xtol=0, seed=seed))
            population = pg.population(getattr(pg, name)(dim), size(dim), seed=seed)
            evaluations += algorithm.evolve(population).problem.get_fevals()
        return evaluations

    return search


def _mapped(one_run: Callable[[Any], Any]) -> Search:
    """A JAX peer under `vmap`, at the quickest of `BATCHES`. Each gets a trial run."""

    def batched(runs: int) -> Search:
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(0), runs)
            compiled = jax.jit(jax.vmap(one_run)).lower(keys).compile()

        def search() -> int:
            with jax.enable_x64(True):
                return int(np.sum(jax.block_until_ready(compiled(keys))[1]))

        search.runs = runs
        return search

    def pace(search: Search) -> float:
        began = time.perf_counter()
        evaluations = search()
        return (time.perf_counter() - began) / evaluations

    return min(map(batched, BATCHES), key=pace)


def evosax(name: str, dim: int) -> Search:
    return _mapped(evosax_run(name, dim, GENERATIONS))


def evosax_run(name: str, dim: int, generations: int) -> Callable[[Any], Any]:
    """From a key to the best value and the evaluations."""
    from evosax.algorithms import DifferentialEvolution

    fun, bound = jax.vmap(typed(name)), BOUND[name]

    def one_run(key: Any) -> Any:
        algorithm = DifferentialEvolution(population_size=size(dim), solution=jnp.zeros(dim))
        params = algorithm.default_params
        first = jax.random.uniform(key, (size(dim), dim), minval=-bound, maxval=bound)

        def generation(state: Any, key: Any) -> Any:
            trials, state = algorithm.ask(key, state, params)
            trials = jnp.clip(trials, -bound, bound)
            return algorithm.tell(key, trials, fun(trials), state, params)[0], None

        state = algorithm.init(key, first, fun(first), params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, generations - 1))
        return state.fitness.min(), generations * size(dim)

    return one_run


def _classic(dim: int) -> dict[str, Any]:
    stops = {"maxiter": GENERATIONS - 1, "tol": 0, "polish": False}
    return {"strategy": "rand1bin", "popsize": size(dim) // dim, "updating": "deferred"} | stops


def mutax(name: str, dim: int) -> Search:
    from mutax import differential_evolution

    def one_run(key: Any) -> Any:
        result = differential_evolution(
            typed(name), jnp.array(box(name, dim)), key=key, **_classic(dim)
        )
        return result.fun, (result.nit + 1) * size(dim)

    return _mapped(one_run)


def scipy(name: str, dim: int) -> Search:
    from scipy.optimize import differential_evolution

    def search() -> int:
        options = _classic(dim) | {"vectorized": True, "rng": 0}
        return (differential_evolution(typed(name, np), box(name, dim), **options).nit + 1) * size(
            dim
        )

    return search
